"""Making and reading data: `simulate`, `convert`, `info`, `fstat`, and the `Dataset` that `open_data` returns.

Start at `dataset`. Its methods turn their arguments into `templates`, get the SFTs round those from `strip_reader`,
and hand both to `two_f` or to `response`.
"""
