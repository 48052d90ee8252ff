"""The journal's tables, and how an older journal is brought up to date.

The columns `lot` and `lots` hold frequency products, and `is_both_ways` marks a symmetric award.
"""

import sqlite3
from pathlib import Path

from drivers.common.errors import InputError

MIGRATIONS = (
    """
    CREATE TABLE commitments (
        kind TEXT NOT NULL, id TEXT NOT NULL, revision INTEGER NOT NULL, direction TEXT NOT NULL,
        requested_kw REAL NOT NULL, start_s REAL NOT NULL, end_s REAL NOT NULL, ramp_s REAL NOT NULL,
        price REAL, received_s REAL NOT NULL, status TEXT NOT NULL, power_kw REAL NOT NULL, reason TEXT,
        PRIMARY KEY (kind, id, revision));
    CREATE TABLE baselines (start_s INTEGER PRIMARY KEY, grid_kw REAL NOT NULL, device_kw TEXT NOT NULL);
    CREATE TABLE plans (made_s REAL NOT NULL, document TEXT NOT NULL);
    CREATE TABLE measurements (
        end_s REAL PRIMARY KEY, start_s REAL NOT NULL, grid_kw REAL NOT NULL,
        device_kw TEXT NOT NULL, levels TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE deliveries (
        id TEXT NOT NULL, revision INTEGER NOT NULL, made_s REAL NOT NULL, is_sent INTEGER NOT NULL,
        document TEXT NOT NULL, PRIMARY KEY (id, revision, made_s));
    CREATE TABLE states (device TEXT PRIMARY KEY, state TEXT NOT NULL);
    CREATE TABLE series (
        name TEXT PRIMARY KEY, saved_s REAL NOT NULL, fingerprint TEXT NOT NULL,
        edges_s TEXT NOT NULL, "values" TEXT NOT NULL);
    CREATE TABLE peaks (month TEXT PRIMARY KEY, peak_kw REAL NOT NULL);
    CREATE TABLE observations (
        start_s INTEGER NOT NULL, series TEXT NOT NULL, value_kw REAL NOT NULL,
        PRIMARY KEY (start_s, series)) WITHOUT ROWID;
    """,
    """
    CREATE TABLE offers (
        start_s INTEGER PRIMARY KEY, baseline_kw REAL NOT NULL,
        up_kw REAL NOT NULL, up_capacity_price REAL, up_energy_price REAL,
        down_kw REAL NOT NULL, down_capacity_price REAL, down_energy_price REAL, lots TEXT NOT NULL DEFAULT '{}');
    ALTER TABLE commitments ADD COLUMN product TEXT NOT NULL DEFAULT 'mfrr';
    ALTER TABLE commitments ADD COLUMN is_both_ways INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE measurements ADD COLUMN response_kw TEXT NOT NULL DEFAULT '{}';
    CREATE TABLE seconds (
        second INTEGER PRIMARY KEY, at_s REAL NOT NULL, frequency_hz REAL, power_kw REAL, baseline_kw REAL NOT NULL,
        low_kw REAL NOT NULL, high_kw REAL NOT NULL, soc REAL, score REAL NOT NULL, lots TEXT NOT NULL);
    CREATE TABLE scores (
        start_s INTEGER NOT NULL, lot TEXT NOT NULL, seen_s INTEGER NOT NULL, score_s REAL NOT NULL,
        PRIMARY KEY (start_s, lot)) WITHOUT ROWID;
    CREATE TABLE records (
        start_s INTEGER PRIMARY KEY, seen_s REAL NOT NULL, prices TEXT NOT NULL,
        accounts TEXT NOT NULL, account_values BLOB NOT NULL, batteries TEXT NOT NULL, battery_values BLOB NOT NULL);
    CREATE TABLE base_cases (start_s INTEGER PRIMARY KEY, end_s INTEGER NOT NULL, battery_kw TEXT NOT NULL);
    CREATE TABLE notes (device TEXT PRIMARY KEY, text TEXT NOT NULL);
    CREATE TABLE contracts (from_s REAL PRIMARY KEY, document TEXT NOT NULL);
    CREATE TABLE days (start_s INTEGER PRIMARY KEY);
    CREATE TABLE quarters (
        start_s INTEGER PRIMARY KEY, seen_s REAL NOT NULL, grid_kw REAL NOT NULL, device_kw TEXT NOT NULL);
    INSERT INTO quarters
        WITH pieces AS (
            SELECT CAST((start_s + end_s) / 1800 AS INTEGER) * 900 AS slot_s, end_s - start_s AS length_s, *
            FROM measurements),
        devices AS (
            SELECT slot_s, key, sum(value * length_s) / sum(length_s) AS mean_kw
            FROM pieces, json_each(device_kw) GROUP BY slot_s, key),
        shares AS (SELECT slot_s, json_group_object(key, mean_kw) AS text FROM devices GROUP BY slot_s)
        SELECT slot_s, sum(length_s), sum(grid_kw * length_s) / sum(length_s), coalesce(text, '{}')
        FROM pieces LEFT JOIN shares USING (slot_s) GROUP BY slot_s;
    """,
    """
    ALTER TABLE offers ADD COLUMN up_holding_price REAL;
    ALTER TABLE offers ADD COLUMN up_bid_kw REAL;
    ALTER TABLE offers ADD COLUMN up_bid_price REAL;
    ALTER TABLE offers ADD COLUMN down_holding_price REAL;
    ALTER TABLE offers ADD COLUMN down_bid_kw REAL;
    ALTER TABLE offers ADD COLUMN down_bid_price REAL;
    ALTER TABLE measurements ADD COLUMN counters TEXT;
    ALTER TABLE measurements ADD COLUMN bridge_error_kwh REAL;
    ALTER TABLE states ADD COLUMN version INTEGER NOT NULL DEFAULT 1;
    ALTER TABLE contracts ADD COLUMN version INTEGER NOT NULL DEFAULT 1;
    ALTER TABLE notes ADD COLUMN version INTEGER NOT NULL DEFAULT 1;
    CREATE TABLE spool (key TEXT PRIMARY KEY, topic TEXT NOT NULL, payload BLOB NOT NULL);
    """,
)
"""Entry n takes a journal from format n to n + 1. A released entry is never changed."""
FORMAT = len(MIGRATIONS)
PACKED = "<f4"
"""How the table `records` packs its numbers: as little-endian 32-bit floats."""
_WAL_BYTES = 8 << 20  # a long read lets the log grow, and it is cut back to this


def lenient_text(raw: bytes) -> str:
    """For `text_factory`. Otherwise one garbled byte would end the whole query."""
    return raw.decode(errors="replace")


def format_of(db: sqlite3.Connection, path: Path) -> int:
    """Raises InputError for one that a later version wrote."""
    found: int = db.execute("PRAGMA user_version").fetchone()[0]
    if found > FORMAT:
        raise InputError(f"{path}: has format {found}, and this version reads up to {FORMAT}; upgrade Gridkeel")
    return found


def prepare(db: sqlite3.Connection, path: Path) -> None:
    """Sets a connection up for writing, and migrates the journal. Each migration happens whole or not at all."""
    found = format_of(db, path)
    db.execute("PRAGMA journal_mode = WAL")
    db.execute("PRAGMA synchronous = NORMAL")
    db.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES}")
    db.execute("PRAGMA secure_delete = OFF")  # some builds would write each freed page again, as zeros
    for number, script in enumerate(MIGRATIONS[found:], start=found + 1):
        db.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT;")
