import pytest

import jaxdice


@pytest.fixture
def read_texts(tmp_path):
    """A network, from the contents of its files."""

    def saved(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    def read(ties, **options):
        for name in {"nodes", "missing", "fixed"} & set(options):
            options[name] = saved(name, options[name])
        covariates = {name: saved(name, x) for name, x in options.pop("covariates", {}).items()}
        return jaxdice.read_network(saved("ties", ties), tie_covariates=covariates, **options)

    return read
