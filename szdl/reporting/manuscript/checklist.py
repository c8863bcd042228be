"""Says which items of TRIPOD+AI (Collins et al. 2024) a manuscript covers, and which its authors must supply.

The topics are paraphrased. Journals ask for the official checklist, whose numbers are kept here.
"""

from szdl.reporting.manuscript.text import Analysis
from szdl.reporting.tables import Table

_COVERED, _PARTLY, _AUTHORS = "Covered", "Partly covered", "Authors must supply"
_NOT_APPLICABLE = "Not applicable"

# Each item's number, topic, status, and where it is or what is missing.
_ITEMS = [
    ("1", "A title that names the kind of study, population and outcome", _AUTHORS, ""),
    ("2", "An abstract", _AUTHORS, ""),
    ("3a", "The clinical setting, the need for a model, and earlier models", _AUTHORS, ""),
    ("3b", "Who the model is for, and who would use it", _AUTHORS, ""),
    ("3c", "Known inequalities in health between groups", _AUTHORS, ""),
    ("4", "The aims of the study", _AUTHORS, ""),
    ("5a", "Where the data come from, and why they suit", _PARTLY, "Methods, Data. Add the study's design."),
    ("5b", "When the data were collected", _AUTHORS, ""),
    ("6a", "The centres and their setting", _AUTHORS, ""),
    ("6b", "Who was eligible", _AUTHORS, ""),
    ("6c", "Treatments, such as medication", _AUTHORS, ""),
    ("7", "Preparation and quality checks", _PARTLY, "Methods, Preprocessing. Add any earlier cleaning."),
    ("8a", "What is predicted", _PARTLY, "Methods, Data. Add how and when it was established."),
    ("8b", "Who assessed the outcome", _AUTHORS, ""),
    ("8c", "Whether they were blind to the EEG", _AUTHORS, ""),
    ("9a", "How the predictors were chosen", _PARTLY, "Methods, Model. Add the reason."),
    ("9b", "How the predictors were measured", _PARTLY, "Methods. Add the equipment and the task."),
    ("9c", "Who judged any predictor by eye", _AUTHORS, "For example, who marked artefacts."),
    ("10", "Why the sample is large enough", _AUTHORS, "szdl learning-curve can inform this."),
    ("11", "Missing data", _PARTLY, "Table 1 and Figure 1. Add why values are missing."),
    ("12a", "How the data were divided", _COVERED, "Methods, Validation."),
    ("12b", "How the predictors were transformed", _COVERED, "Methods, Preprocessing and Model."),
    ("12c", "The model, its tuning and its validation", _PARTLY, "Methods. Add why it was chosen, and every "
     "other model that you tried."),
    ("12d", "How differences between centres were handled", _COVERED, "Methods, Statistical analysis."),
    ("12e", "The measures of performance", _COVERED, "Methods, Statistical analysis."),
    ("12f", "Updating the model after its evaluation", _AUTHORS, "Only if you updated it."),
    ("12g", "How the predictions were computed", _COVERED, "Methods, Statistical analysis and Software."),
    ("13", "Unequal group sizes", _COVERED, "Methods, Model and Validation."),
    ("14", "Steps towards fairness", _AUTHORS, ""),
    ("15", "The model's output and threshold", _COVERED, "Methods, Statistical analysis."),
    ("16", "How the training and test data differ", _PARTLY, "Methods, Validation. Add the settings."),
    ("17", "Ethical approval and consent", _AUTHORS, ""),
    ("18a", "Funding", _AUTHORS, ""),
    ("18b", "Competing interests", _AUTHORS, ""),
    ("18c", "The protocol", _AUTHORS, ""),
    ("18d", "Registration", _AUTHORS, ""),
    ("18e", "Access to the data", _AUTHORS, ""),
    ("18f", "Access to the code", _PARTLY, "Methods, Software. Add a link, and the run's config.yaml."),
    ("19", "Involvement of patients and the public", _AUTHORS, ""),
    ("20a", "The flow of subjects", _PARTLY, "Figure 1. Add recruitment, and exclusions before the files."),
    ("20b", "The subjects' characteristics", _PARTLY, "Table 1. Add any that your table of subjects lacks."),
    ("20c", "The test subjects beside the training subjects", _AUTHORS, "Only for a separate test cohort."),
    ("21", "The number of subjects in each analysis", _COVERED, "Results, Subjects, and Table 2."),
    ("22", "The model, in a form that others can use", _AUTHORS, "szdl finalize writes it."),
    ("23a", "Performance with intervals", _PARTLY, "Results and Table 2. Add subgroups, such as by sex."),
    ("23b", "Performance at each centre", _COVERED, "Results, Performance."),
    ("24", "The results of any updating", _AUTHORS, "Only if you updated the model."),
    ("25", "Interpretation", _AUTHORS, ""),
    ("26", "Limitations", _AUTHORS, "Start from the run's warnings."),
    ("27a", "What to do with a poor or missing recording", _AUTHORS, ""),
    ("27b", "The expertise that users need", _AUTHORS, ""),
    ("27c", "The next steps for research", _AUTHORS, ""),
]  # fmt: skip


def build_checklist(analysis: Analysis) -> Table:
    """List the TRIPOD+AI items with their status in the manuscript of this analysis."""
    run = analysis.main
    changes: dict[str, tuple[str, str]] = {}
    if not run.design.sites:
        changes |= dict.fromkeys(["12d", "23b"], (_NOT_APPLICABLE, "The run does not distinguish sites."))
    if not run.design.target.has_groups:
        changes["13"] = _NOT_APPLICABLE, "The task is regression."
    if not run.record["preprocessing"]:
        changes["7"] = _AUTHORS, "The signals were prepared outside szdl."
        changes["12b"] = _PARTLY, "Methods, Model. Add your preprocessing."
    rows = [[number, topic, *changes.get(number, status)] for number, topic, *status in _ITEMS]
    notes = ["The topics are paraphrased from Collins et al. 2024. Submit the official checklist."]
    return Table("TRIPOD+AI items", ["Item", "Topic", "Status", "Where, or what to add"], rows, notes)
