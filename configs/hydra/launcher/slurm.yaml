# Runs each job of a sweep as one task of a Slurm array. Set hydra.launcher.partition and hydra.launcher.account.
defaults:
  - submitit_slurm

timeout_min: 240
gpus_per_node: 1
cpus_per_task: 4
mem_gb: 32
array_parallelism: 10
max_num_timeout: 3 # how often a job that runs out of time is requeued; it then resumes
