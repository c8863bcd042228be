"""Networks and classical estimators behind one interface."""
