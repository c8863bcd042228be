"""Networks and classical estimators, behind the one interface of ``base.Model``."""
