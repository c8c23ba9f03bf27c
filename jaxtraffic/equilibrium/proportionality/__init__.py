"""The unique split of tied routes among classes and origins: the one with maximum entropy."""
