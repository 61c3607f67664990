"""Networks of questionnaire items, binary or ordinal, with answers that may be missing."""
