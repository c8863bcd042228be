"""Turns finished runs into the parts of a manuscript. Start reading at ``writing.write_manuscript``."""
