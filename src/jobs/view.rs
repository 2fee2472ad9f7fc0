//! The live view of a running job, as plain data for a front end to draw.

use std::time::Instant;

use num_complex::Complex32;

#[derive(Clone)]
pub(crate) struct View {
    pub title: String,
    pub started: Instant,
    /// The title of a bar chart with one bar per tap. `levels` gives the bars, and `chosen` the taps to mark.
    pub levels_title: String,
    pub levels: Vec<f64>,
    pub chosen: Vec<usize>,
    /// The differential constellation.
    pub points: Vec<Complex32>,
    /// Rates in bit/s over time, the latest first, each series with its name.
    pub rates: Vec<(&'static str, Vec<f64>)>,
    /// Lines of text, each with its label.
    pub readings: Vec<(&'static str, String)>,
    /// A short status text for a progress bar.
    pub status: String,
}

impl Default for View {
    fn default() -> Self {
        Self::new(String::new())
    }
}

impl View {
    pub fn new(title: String) -> Self {
        Self {
            title,
            started: Instant::now(),
            levels_title: String::new(),
            levels: Vec::new(),
            chosen: Vec::new(),
            points: Vec::new(),
            rates: Vec::new(),
            readings: Vec::new(),
            status: String::new(),
        }
    }

    pub fn set_levels(&mut self, title: &str, unit: &str, levels: Vec<f64>, chosen: &[usize]) {
        (self.levels_title, self.levels, self.chosen) = (format!("{title}, {unit}"), levels, chosen.into());
    }
}
