"""Sign-corrected summaries and diagnostics."""
