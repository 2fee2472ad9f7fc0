//! The version and size limit of sweep files, and the options that say how to read one.

/// The version in the `format_version` column of the files that this release writes.
pub const SWEEP_FORMAT: u32 = 1;
pub const SWEEP_SIZE_LIMIT: u64 = 64 << 20;

/// Options for reading a sweep file or a channel file. An ambiguous file is refused unless the option that
/// resolves the ambiguity is set.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct SweepFormat {
    /// The number that the file gives to tap 0.
    pub first_tap: Option<usize>,
    /// Whether the levels lack their minus sign, as an AD9361's RSSI does.
    pub unsigned: Option<bool>,
    /// The names of the tap column and the level column.
    pub columns: Option<[String; 2]>,
    /// Cell values that mean "no reading", such as `127` or `n/a`. The word `empty` stands for an empty cell.
    /// An empty list, or the word `none` in it, says that all unlisted values are real levels, even outliers.
    pub no_reading: Option<Vec<String>>,
    /// The rows to read, as conditions such as `x_m=2`. The word `all` combines rows that differ in
    /// position, receiver or frequency, and accepts rows with a fault flag.
    pub rows: Option<Vec<String>>,
}

impl SweepFormat {
    /// Whether an outlier that `no_reading` does not list is to be taken as a real level.
    pub(super) fn keeps_outliers(&self) -> bool {
        self.no_reading.as_ref().is_some_and(|list| list.is_empty() || list.iter().any(|word| word == "none"))
    }

    pub(super) fn combines_rows(&self) -> bool {
        self.rows.iter().flatten().any(|word| word.eq_ignore_ascii_case("all"))
    }
}
