"""Sample-path robust optimisation with decision rules and side information."""
