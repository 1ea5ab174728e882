"""The default disparities against the oracle, the likelihood and five robust rivals."""
