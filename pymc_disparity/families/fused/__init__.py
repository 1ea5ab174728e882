"""The commonest families' residuals as one Op each, which is quicker to run and to compile."""
