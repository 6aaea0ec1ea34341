"""The model that every phase reads, and the audited result that users get."""
