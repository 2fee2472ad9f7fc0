//! From values to places along an axis, and the ticks that go with them.

use super::Axis;

/// Values are limited to this magnitude, so that their differences stay finite.
const LARGEST: f64 = 1e300;

pub struct Scale {
    log: bool,
    /// The two ends, in decades on a log axis.
    range: [f64; 2],
    /// Each tick's position as a fraction of the axis, and its label. Minor ticks have an empty label.
    pub ticks: Vec<(f64, String)>,
}

impl Scale {
    /// Fits `values`, unless the axis has a range of its own.
    pub fn new(axis: &Axis, values: impl Iterator<Item = f64>) -> Self {
        let mut scale = Self { log: axis.log, range: [0.0, 1.0], ticks: Vec::new() };
        let span = |values: &mut dyn Iterator<Item = f64>| {
            let placed = values.filter_map(|value| scale.transform(value));
            placed.fold([f64::MAX, f64::MIN], |[low, high], value| [low.min(value), high.max(value)])
        };
        let fixed = axis.range.map(|range| span(&mut range.into_iter())).filter(|[low, high]| low < high);
        scale.range = fixed.unwrap_or_else(|| match span(&mut values.chain(axis.spanned.iter().copied())) {
            [low, high] if low > high => [0.0, 1.0],
            [low, high] if axis.log => [(low - 0.02).floor(), (high + 1e-9).ceil()],
            [low, high] => {
                let margin =
                    if high - low > 1e-9 * high.abs() { 0.03 * (high - low) } else { 1.0 + 0.1 * high.abs() };
                [low - margin, high + margin]
            }
        });
        let [low, high] = scale.range;
        let ticks = match (&axis.names[..], axis.log) {
            ([], false) => round_ticks(low, high),
            // A log axis that contains fewer than two powers of ten gets linearly spaced ticks.
            ([], true) if low.ceil() >= high.floor() => {
                let ticks = round_ticks(10f64.powf(low), 10f64.powf(high)).into_iter();
                ticks.map(|(value, label)| (value.log10(), label)).collect()
            }
            ([], true) => decade_ticks(low, high),
            (names, _) => {
                names.iter().enumerate().map(|(index, name)| (index as f64, name.clone())).collect()
            }
        };
        let shares = ticks.into_iter().map(|(at, label)| ((at - low) / (high - low), label));
        scale.ticks = shares.filter(|(share, _)| (-1e-9..=1.0 + 1e-9).contains(share)).collect();
        scale
    }

    fn transform(&self, value: f64) -> Option<f64> {
        Some(if self.log { value.log10() } else { value }).filter(|value| value.abs() <= LARGEST)
    }

    /// Returns the tick labels to draw, thinned to every second, third and so on until each has the `room`
    /// that it needs on an axis of `length` pixels.
    pub fn labels(&self, length: f64, room: impl Fn(&str) -> f64) -> impl Iterator<Item = (f64, &str)> {
        let labels =
            || self.ticks.iter().filter(|tick| !tick.1.is_empty()).map(|(share, label)| (*share, &**label));
        let gap = labels().zip(labels().skip(1)).map(|(a, b)| length * (b.0 - a.0)).fold(length, f64::min);
        let needed = labels().map(|(_, label)| room(label)).fold(0.0, f64::max);
        labels().step_by(((needed / gap).ceil() as usize).max(1))
    }

    /// Returns a value's fractional position along the axis: 0 at its start and 1 at its end.
    pub fn share(&self, value: f64) -> Option<f64> {
        let [low, high] = self.range;
        self.transform(value).map(|value| ((value - low) / (high - low)).clamp(-1e6, 1e6))
    }
}

/// Returns ticks between `low` and `high` with their labels, at a step of 1, 2 or 5 times a power of ten.
fn round_ticks(low: f64, high: f64) -> Vec<(f64, String)> {
    let least = (high - low) / 9.0;
    let decade = 10f64.powf(least.log10().floor());
    let step = [1.0, 2.0, 5.0].into_iter().find(|step| step * decade >= least).unwrap_or(10.0) * decade;
    let decimals = (-step.log10() - 1e-9).ceil().max(0.0) as usize;
    let label = |value: f64| match value.abs() {
        0.0 => "0".into(),
        size if size >= 1e7 || decimals > 6 => format!("{value:.2e}"),
        _ => format!("{value:.decimals$}"),
    };
    let values = (0..=10).map(|index| ((low / step).ceil() + f64::from(index)) * step);
    values.map(|value| (value, label(value).replace('-', "−"))).collect()
}

fn decade_ticks(low: f64, high: f64) -> Vec<(f64, String)> {
    let stride = ((high - low) / 12.0).ceil().max(1.0) as i32;
    let mut ticks = Vec::new();
    for decade in (low.floor() as i32..=high.ceil() as i32).filter(|decade| decade % stride == 0) {
        let raised = |sign: char| sign.to_digit(10).and_then(|d| "⁰¹²³⁴⁵⁶⁷⁸⁹".chars().nth(d as usize));
        let exponent: String = decade.to_string().chars().map(|sign| raised(sign).unwrap_or('⁻')).collect();
        ticks.push((decade.into(), format!("10{exponent}")));
        if high - low <= 8.0 {
            ticks.extend((2..10).map(|times| (f64::from(decade) + f64::from(times).log10(), String::new())));
        }
    }
    ticks
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(axis: Axis, values: &[f64]) -> String {
        let ticks = Scale::new(&axis, values.iter().copied()).ticks;
        padsm_common::text::list(ticks.iter().map(|(_, label)| label).filter(|label| !label.is_empty()))
    }

    #[test]
    fn ticks_are_round() {
        assert_eq!(labels(Axis::linear("x"), &[-15.0, 10.0]), "−15, −10, −5, 0, 5, 10");
        assert_eq!(
            labels(Axis::linear("x"), &[0.1, 0.5]),
            "0.10, 0.15, 0.20, 0.25, 0.30, 0.35, 0.40, 0.45, 0.50"
        );
        assert_eq!(labels(Axis::linear("x").with_span([-15.0, 10.0]), &[1.0]), "−15, −10, −5, 0, 5, 10");
        assert_eq!(labels(Axis::log("y"), &[0.0, 3e-3, 0.2]), "10⁻³, 10⁻², 10⁻¹, 10⁰");
        assert_eq!(labels(Axis::log("x").with_range(19.0, 81.0), &[]), "20, 30, 40, 50, 60, 70, 80");
    }
}
