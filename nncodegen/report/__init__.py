"""The self-contained HTML report. `page` renders it."""
