"""From folds to an estimate: the sums of one pass, and the algebra between passes."""
