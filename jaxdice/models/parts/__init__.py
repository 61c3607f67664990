"""The core of a model, and its optional parts. Each part's defaults know nothing."""
