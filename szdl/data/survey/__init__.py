"""What each recording shows of its equipment and of other recordings, measured without labels or torch."""
