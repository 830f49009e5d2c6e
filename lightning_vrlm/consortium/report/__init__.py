"""`vrlm-report`: one HTML page about a finished run, which is safe to mail.

`contents` reads the run folder, and `writing` renders the templates in `page/` with what it found. `mailing` decides
what the page must withhold.
"""
