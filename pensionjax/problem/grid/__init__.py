"""The general grid: backward induction for any recursive problem, refined until its error meets a tolerance."""
