"""Heuristics that guess subjects and labels from file names, folders and tables.

``szdl.data.manifest`` combines them into a manifest. Their assumptions are reported as notices.

- ``spellings``: how groups, column headers and subject IDs are commonly spelled.
- ``paths``: what a recording's path says about its subject, group and session.
- ``classes``: which groups are the controls, and which are the patients.
- ``columns``: which columns of a table hold the subject, the file, the diagnosis and relatives.
- ``tables``: which of a study's tables gives the diagnoses, and which others add to it.
- ``rows``: which rows of a table belong to a recording.
- ``subjects``: which recordings are from the same subject, where only their names can tell.
- ``guesses``: what the manifest's loader calls when the settings state no groups or no subjects.
- ``column_choices``: the notices about the chosen columns.
- ``templates``: a value of ``data.files`` that would state the guessed subjects.
- ``assumptions``: the setting that settles each guess.
"""
