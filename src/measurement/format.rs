//! A sweep file's version and limit, and what it cannot say for itself.

/// The version in the `format_version` column of the files that this release writes.
pub const SWEEP_FORMAT: u32 = 1;
pub const SWEEP_SIZE_LIMIT: u64 = 64 << 20;

/// How to read a sweep file that another program wrote. What is not set is guessed, with a warning
/// wherever the file leaves doubt.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct SweepFormat {
    /// The number that the file gives to tap 0. Unless it is set, it is 0.
    pub first_tap: Option<usize>,
    /// Whether the levels have lost their minus sign, as an AD9361's RSSI has. Unless it is set, they have not.
    pub unsigned: Option<bool>,
    /// The names of the columns of the tap and of its level.
    pub columns: Option<[String; 2]>,
    /// The values that stand for no reading, such as `127` or `n/a`. `empty` is an empty cell.
    pub no_reading: Option<Vec<String>>,
}
