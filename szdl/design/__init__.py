"""What a study is: its target, the units that never straddle a split, and the strata."""
