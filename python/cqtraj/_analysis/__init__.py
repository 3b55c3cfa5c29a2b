"""Questions about a model or a record, answered without an ensemble."""
