"""Modules: installed jobs with typed inputs, which `sandrun.sdk` lets report and resume.

installing  the `registry` keeps each `definition` with its files, from a folder or from `sources`
running     `runs` makes an ordinary job of one, with its `uploads`. Its `attendant` talks to it,
            and writes its `diary`
beside      `callbacks`, and `fetching` for callers; `service` puts the parts together
"""
