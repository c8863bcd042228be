from pathlib import Path
from szdl.cli.build import *
from szdl.data.store import prepare
from szdl.evaluation.crossval import cross_validate
def run_job(config, sweep_dir=None):
    model, protocol = build_model(config), build_protocol(config)
    cohort = prepare(*build_data(config))
    run = cross_validate(model, cohort, config["output_dir"], protocol, seed=config["seed"], fold=config["cv"]["fold"], name=config["model"]["name"], config=config, on_fold=lambda p: print(p, flush=True))
    print({k: v for k, v in run.metrics["subject"].items() if k != "per_fold"}, run.metrics["seconds"])
