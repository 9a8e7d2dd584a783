"""What every estimator shares: likelihoods, penalties, evidence, bounds and intervals."""
