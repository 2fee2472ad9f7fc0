//! Parsers for the values of flags.

pub fn within(text: &str, low: f64, high: f64) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|number| (low..=high).contains(number))
        .ok_or(format!("use a number from {low} to {high}"))
}
