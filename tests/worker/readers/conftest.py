from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from rsnag_common.messages import Description
from rsnag_common.schema.columns import Selection
from rsnag_proto import wire
from rsnag_server.setup.agreement import agree
from rsnag_server.setup.column_kinds import opening, settle
from rsnag_server.setup.schema_warnings import event_warnings, schema_warnings
from rsnag_worker.readers import FileFormat, Table, read_table


def _pool(*sites, parts=None, file_format=None, sent=None, **choices):
    """Run set-up over files or tables, and stack what the sites would train on."""
    selection, file_format = Selection(**choices), file_format or FileFormat()
    if parts:
        tables = [read_table(sites[0], file_format, (i, parts)) for i in range(parts)]
    else:
        tables = [s if isinstance(s, Table) else read_table(s, file_format) for s in sites]
    named, sent = (
        {f"site-{i}": table for i, table in enumerate(tables)},
        [] if sent is None else sent,
    )

    def ask(selections):
        infos = {site: table.describe(selections[site]) for site, table in named.items()}
        sent.extend(wire.encode_up(0, Description(info=info)) for info in infos.values())
        return infos

    infos = settle(ask(dict.fromkeys(named, opening(selection))), selection, ask)
    schema = agree(infos, selection)
    shards = [table.encode(schema, selection) for table in tables]
    for info, shard in zip(infos.values(), shards, strict=True):
        assert shard.matrix.shape == (info.rows, schema.features)
        assert shard.matrix.dtype == shard.targets.dtype == np.float64
        assert not sparse.issparse(shard.matrix) or shard.matrix.has_canonical_format
    return SimpleNamespace(
        X=np.vstack([sparse.csr_array(shard.matrix).toarray() for shard in shards]),
        y=np.concatenate([shard.targets for shard in shards]),
        schema=schema,
        selection=selection,
        infos=list(infos.values()),
        shards=shards,
        warnings=" ".join(
            [*schema_warnings(infos, schema, selection), *event_warnings(infos, schema)]
        ),
    )


@pytest.fixture(scope="session")
def pool():
    return _pool


@pytest.fixture(scope="session")
def write(tmp_path_factory):
    """Write text or bytes to a new file. Session-wide, so that property tests can use it."""
    root = tmp_path_factory.mktemp("files")
    count = 0

    def write(content, name="data.csv"):
        nonlocal count
        count += 1
        path = root / str(count) / name
        path.parent.mkdir()
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
