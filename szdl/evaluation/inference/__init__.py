"""What a finished run does: predict, call, explain and export."""
