"""Uses a finished run: predicts new recordings, explains what its models use, and exports its networks."""
