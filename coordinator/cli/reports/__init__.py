"""The forms that a report takes: a summary, triage, Markdown, a page, and a baseline."""
