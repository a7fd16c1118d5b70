"""From checked input to results: searching, choosing a size, and sharing passes over X."""
