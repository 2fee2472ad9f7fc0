//! The keys of `[sweep_file]`, which say how to read a sweep that another program wrote.

use super::prelude::*;

const READERS: Parts = EMULATOR | LAYOUT | TAPS;

/// The condition that a sweep file is read. `--taps-from` is recognised by taps being listed while
/// `selection.taps` is still `auto`.
const HAS_FILE: Condition = Condition(
    |flowgraph| {
        flowgraph.measured.is_some()
            || flowgraph.listed_taps.is_some() && flowgraph.builder.is("selection.taps", "auto")
    },
    "it is for the sweep file of --measured or --taps-from",
);
const HAS_LEVELS: Condition = Condition(
    |flowgraph| flowgraph.paths().is_none() || flowgraph.listed_taps.is_some(),
    "it is for a sweep file, and this is a channel file",
);

keys! {
    /// The number that the file gives to the first tap, such as 1. See [reading sweep files](sweep-files.md#reading-sweep-files).
    SWEEP_FILE_FIRST_TAP: Option<usize> = key("sweep_file.first_tap", "auto", &Or("auto", Count(PLAIN, 0, 1000)), READERS)
        .when(&[HAS_FILE]).flag("first-tap", "N", SWEEP_FILE);
    /// The sign of the levels. Use negative if they are written without their minus sign, as an AD9361's RSSI
    /// is.
    SWEEP_FILE_RSSI_SIGN: Option<bool> =
        key("sweep_file.rssi_sign", "auto", &Or("auto", Choice(&[("as-written", false), ("negative", true)])), READERS)
        .when(&[HAS_FILE]).flag("rssi-sign", "SIGN", SWEEP_FILE);
    /// The names of the tap column and the level column.
    SWEEP_FILE_COLUMNS: Option<[String; 2]> =
        key("sweep_file.columns", "auto", &Or("auto", Custom(lists::column_names, "`TAP,LEVEL`")), READERS)
        .when(&[HAS_FILE]).flag("columns", "TAP,LEVEL", SWEEP_FILE);
    /// The values that stand for no reading, such as 127,n/a,empty, or none.
    SWEEP_FILE_NO_READING: Option<Vec<String>> =
        key("sweep_file.no_reading", "auto", &Or("auto", Custom(lists::words, "a list of values, or none")), READERS)
        .when(&[HAS_FILE, HAS_LEVELS]).flag("no-reading", "LIST", SWEEP_FILE);
    /// The rows to read, such as x_m=2,rx=0, or all to combine separate measurements.
    SWEEP_FILE_ROWS: Option<Vec<String>> =
        key("sweep_file.rows", "auto", &Or("auto", Custom(lists::words, "a list of `COLUMN=VALUE`, or all")), READERS)
        .when(&[HAS_FILE]).flag("rows", "LIST", SWEEP_FILE);
}
