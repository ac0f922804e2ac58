"""The formats of the segments that belong to no one kind of data, by the beginnings of their file names."""

from appliance.builder.compile.entries_files import BUNDLE, BUNDLE_FORMAT, PATCH, PATCH_FORMAT
from appliance.builder.compile.name_table import DIGESTS_FORMAT, INDEX_FORMAT, index_of
from shm.manifest import FILE_NAME
from shm.manifest import FORMAT as MANIFEST_FORMAT
from shm.names.journal import FORMAT as JOURNAL_FORMAT
from shm.names.serials import FORMAT as SERIALS_FORMAT
from shm.names.table import FORMAT as NAME_TABLE_FORMAT
from shm.names.table import OVERLAY_FORMAT

TABLE, OVERLAY, JOURNAL = "names", "overlay", "journal"

COMMON_FORMATS = {
    FILE_NAME: MANIFEST_FORMAT,
    PATCH: PATCH_FORMAT,
    BUNDLE: BUNDLE_FORMAT,
    TABLE: NAME_TABLE_FORMAT,
    f"annex-{TABLE}": DIGESTS_FORMAT,
    index_of(TABLE): INDEX_FORMAT,
    OVERLAY: OVERLAY_FORMAT,
    f"annex-{OVERLAY}": DIGESTS_FORMAT,
    "serials": SERIALS_FORMAT,
    JOURNAL: JOURNAL_FORMAT,
}
