"""Reproduces the tables of five papers.

Each paper's tables are in a YAML file here, which ``paper`` reads. ``plan`` lists the jobs behind each row,
``cost`` estimates their duration, and ``reproduce`` runs them. ``published`` finds the accuracy that a paper
reports for any one configuration.
"""
