"""The daemon and the `gridkeel` command. Only `controller.api` is public: see docs/python-api.md."""
