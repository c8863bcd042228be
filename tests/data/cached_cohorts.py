"""Imitates the cache entries of the releases whose messages were plain text."""

import json

from szdl.data.store.preparation import _compute_checksums


def downgrade_cached_cohort(cohort, notes):
    """Rewrite a prepared cohort's cache entry without notices, and give its first recording these notes."""
    store = cohort.signals.filename.parent
    metadata = json.loads((store / "cohort.json").read_bytes())
    del metadata["notices"], metadata["caveats"]
    for log in metadata["accounts"]:
        del log["notices"]
    metadata["accounts"][0]["notes"] = notes
    (store / "cohort.json").write_text(json.dumps(metadata | {"reading": 1}))
    (store / "checksums").write_bytes(_compute_checksums(store))
