//! Plots saved results of `ber`, `theory` and `curve` together in one figure.

use std::collections::BTreeMap;

use super::{Record, Row, Saved, plain};
use crate::flowgraph::Variable;
use crate::jobs::curve::Family;
use crate::text::{Choice, choices, prefix};
use padsm_common::error::{Error, Result, require};
use padsm_plot::{Axis, Figure, Mark, Panel, Series};

/// Returns the note under an error rate figure, which explains its error bars and any upper-bound arrows.
pub fn intervals_note(panels: &[Panel]) -> String {
    let has_bounds =
        panels.iter().flat_map(|panel| &panel.series).any(|series| series.draws(Mark::UpperBounds));
    format!("Bars are 95% intervals{}.", if has_bounds { "; hollow arrows are upper bounds" } else { "" })
}

choices! {
    /// The quantity that a figure of results shows. Results of `ber` and `theory` have only the BER; the
    /// others need a curve.
    pub enum Measure {
        /// The raw bit error rate
        Ber = "ber",
        /// The bit error rate after error correction
        DecodedBer = "decoded-ber",
        /// The share of the frames that are lost
        Fer = "fer",
        /// The goodput, with the bound that the mutual information sets
        Goodput = "goodput",
        /// The mutual information of the LLRs, in bits per slot
        Gmi = "gmi",
    }
}

/// The x axis quantities that several commands share, so that their results can go in one panel.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Along {
    Snr,
    Power,
    Position,
}

impl Along {
    pub fn axis(self) -> Axis {
        Axis::linear(match self {
            Self::Snr => "SNR (dB)",
            Self::Power => "Power at the feed (dBm)",
            Self::Position => "UE position (m)",
        })
    }
}

/// The quantity on a line's x axis.
#[derive(Clone, Copy, PartialEq)]
enum Abscissa {
    Common(Along),
    Key(Variable),
}

/// An error rate with its confidence interval: `[rate, low, high]`.
type Rate = [f64; 3];

/// Returns two plot series: the error rates with their error bars, and upper-bound arrows for the points that
/// had no errors.
pub fn rate_series(name: &str, mark: Mark, style: usize, mut points: Vec<(f64, Rate)>) -> [Series; 2] {
    points.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (none, some): (Vec<(f64, Rate)>, Vec<_>) = points.iter().partition(|(_, rate)| rate[0] == 0.0);
    let rates = Series::new(name, mark, some.iter().map(|&(x, [rate, ..])| (x, rate)));
    let bounds = Series::new("", Mark::UpperBounds, none.iter().map(|&(x, [.., high])| (x, high)));
    [rates.with_intervals(some.iter().map(|&(_, [_, low, high])| [low, high])), bounds]
        .map(|series| series.with_style(style))
}

/// The values of a saved point that are needed to plot it.
struct Point {
    /// The point's possible x coordinates, in order of preference.
    at: Vec<(Abscissa, f64)>,
    /// The name of the line that this point belongs to, if its file has several.
    line: String,
    /// The fallback name of the point's line: its scheme, unless that is PA-DSM.
    scheme: Option<String>,
    rate: Rate,
    /// The point's value on the dashed comparison line: the model's BER, or the mutual information bound on
    /// the goodput.
    model: Option<f64>,
    /// The dashed comparison line's name in the legend.
    model_name: String,
}

impl Point {
    fn read(record: Record, measure: Measure, by_position: bool) -> Result<Self> {
        let number = |key: &str| record.number(key);
        let common = |along, key| Ok::<_, Error>(number(key)?.map(|value| (Abscissa::Common(along), value)));
        let (mut at, mut line) = (Vec::from_iter(common(Along::Snr, "snr_db")?), String::new());
        if let Some(key) = record.text("vary")? {
            let variable = Variable::named(&key, record.text("unit")?.as_deref())?;
            let abscissa = match variable.key {
                Variable::SNR => Abscissa::Common(Along::Snr),
                "radio.power" => Abscissa::Common(Along::Power),
                "geometry.ue.x" => Abscissa::Common(Along::Position),
                _ => Abscissa::Key(variable),
            };
            // Offer the measured SNR as an x axis only if the varied key changes nothing but the SNR.
            if !variable.key.ends_with("x_gain") && !Variable::SETTING_SNR.contains(&variable.key) {
                at.clear();
            }
            line = Family::of_point(record)?.map_or(String::new(), |(family, value)| family.spell(&value));
            // Prefer the measured SNR to a radio's gain as the x axis, because the gain is on an arbitrary
            // scale.
            let place = if variable.key.ends_with("x_gain") { at.len() } else { 0 };
            at.insert(place, (abscissa, number("value")?.ok_or_else(|| Record::missing("value"))?));
        } else if let (Some(power), Some(position)) =
            (common(Along::Power, "power_dbm")?, common(Along::Position, "ue_x")?)
        {
            line = if by_position { format!("{} dBm", power.1) } else { format!("{} m", position.1) };
            at.push(if by_position { position } else { power });
        }
        let name = match measure {
            Measure::Goodput => "goodput_bps".into(),
            Measure::Gmi => "gmi_bits".into(),
            _ if number("union_bound")?.is_some() && measure == Measure::Ber => "union_bound".into(),
            _ => measure.name().replace('-', "_"),
        };
        let value = number(&name)?.ok_or_else(|| {
            Error::Invalid(format!(
                "there is no {name} in this result, because only `padsm curve` measures it; choose another \
                 --show"
            ))
        })?;
        let [low, high] = ["low", "high"].map(|end| number(&format!("{name}_{end}")));
        let model = match measure {
            Measure::Ber if !is_old_wideband(record)? => number("model_ber")?,
            Measure::Goodput => number("gmi_bps")?,
            _ => None,
        };
        let model_name = match measure {
            Measure::Goodput => "mutual information".into(),
            _ => record.text("model")?.unwrap_or("symbol-level model".into()),
        };
        Ok(Self {
            at,
            line,
            scheme: record.text("scheme")?.filter(|scheme| scheme != "dsm"),
            rate: [value, low?.unwrap_or(f64::NAN), high?.unwrap_or(f64::NAN)],
            model,
            model_name,
        })
    }

    fn along(&self, abscissa: Abscissa) -> Option<f64> {
        self.at.iter().find(|(known, _)| *known == abscissa).map(|&(_, value)| value)
    }
}

/// Whether this point is from a release 0.1 curve with wideband frames. Its `model_ber` is for the plain
/// receiver, and must not be plotted.
fn is_old_wideband(record: Record) -> Result<bool> {
    let mut is_wideband = false;
    for part in ["flowgraph", "set"] {
        let keys: Row = serde_json::from_str(&record.text(part)?.unwrap_or_default()).unwrap_or_default();
        is_wideband = keys
            .get("modem.wideband")
            .map_or(is_wideband, |value| ["true", "on", "yes"].contains(&&*plain(value)));
    }
    Ok(is_wideband && record.text("model")?.is_none())
}

/// A file's points.
struct Source<'a> {
    label: &'a str,
    is_theory: bool,
    points: Vec<Point>,
}

impl<'a> Source<'a> {
    fn read(saved: &Saved, label: &'a str, measure: Measure) -> Result<Self> {
        let varies =
            |key| saved.map(|record| record.number(key)).map(|all| all.iter().any(|value| *value != all[0]));
        let by_position = varies("ue_x")? && !varies("power_dbm")?;
        let points = saved.map(|record| Point::read(record, measure, by_position))?;
        require!(
            points.iter().any(|point| !point.at.is_empty()),
            "{:?} has no points to draw; name a file that ber, theory, curve or sweep --position saved",
            saved.path
        );
        Ok(Self { label, is_theory: saved.has("union_bound"), points })
    }

    fn abscissas(&self) -> impl Iterator<Item = Abscissa> {
        let fullest = self.points.iter().max_by_key(|point| point.at.len());
        fullest.into_iter().flat_map(|point| &point.at).map(|(abscissa, _)| *abscissa)
    }

    fn has(&self, abscissa: Abscissa) -> bool {
        self.abscissas().any(|known| known == abscissa)
    }
}

/// Plots each file's points under its label. Files with different x axis quantities get separate panels.
pub fn figure(files: &[(&Saved, &str)], measure: Measure, with_models: bool) -> Result<Figure> {
    let read = |&(saved, label): &(&Saved, _)| Source::read(saved, label, measure);
    let (mut left, mut panels) = (files.iter().map(read).collect::<Result<Vec<_>>>()?, Vec::new());
    while let Some(first) = left.first() {
        let lacking = |&abscissa: &Abscissa| left.iter().filter(|source| !source.has(abscissa)).count();
        let is_preferred =
            |&abscissa: &Abscissa| left.iter().any(|source| source.abscissas().next() == Some(abscissa));
        let abscissa =
            first.abscissas().filter(is_preferred).min_by_key(lacking).expect("each source has a point");
        let drawn = Vec::from_iter(left.extract_if(.., |source| source.has(abscissa)));
        panels.push(panel(&drawn, abscissa, measure, with_models));
    }
    let settings = files.iter().map(|(saved, label)| format!("{label}: {}.", saved.spell()));
    Ok(Figure::new(panels, "").with_settings(Vec::from_iter(settings).join(" ")))
}

fn panel(sources: &[Source], abscissa: Abscissa, measure: Measure, with_models: bool) -> Panel {
    let points = |is_theory| {
        sources.iter().filter(move |source| source.is_theory == is_theory).flat_map(|source| &source.points)
    };
    let largest = |value: &dyn Fn(&Point) -> Option<f64>| {
        points(false).filter_map(value).fold(0.0, |most, value| value.abs().max(most))
    };
    let (x_size, x) = match abscissa {
        Abscissa::Common(along) => (1.0, along.axis()),
        Abscissa::Key(variable) => {
            let (size, label) = variable.label(largest(&|point| point.along(abscissa)));
            (size, Axis::linear(label))
        }
    };
    let (rate_size, rate_prefix) =
        prefix(largest(&|point| Some(point.rate[0].max(point.model.unwrap_or(0.0)))).max(1.0));
    let mut y = match measure {
        Measure::Ber => Axis::log("Bit error rate"),
        Measure::DecodedBer => Axis::log("Decoded bit error rate"),
        Measure::Fer => Axis::log("Frame error rate"),
        Measure::Goodput => Axis::linear(format!("Goodput ({rate_prefix}bit/s)")),
        Measure::Gmi => Axis::linear("Mutual information (bits per slot)"),
    };
    // Set the y range from the measured points, because a union bound exceeds 1 at low SNR and falls far
    // below any measured rate at high SNR.
    if points(true).next().is_some() {
        let least = |is_theory| {
            points(is_theory)
                .filter_map(|point| point.rate.into_iter().step_by(2).find(|&rate| rate > 0.0))
                .reduce(f64::min)
        };
        y = y.with_range(
            10f64.powf(least(false).or(least(true)).unwrap_or(0.1).clamp(1e-30, 0.1).log10().floor()),
            1.0,
        );
    }

    let (mut series, mut style) = (Vec::new(), 0);
    for source in sources {
        let mut placed = Vec::from_iter(
            source.points.iter().filter_map(|point| Some((point.along(abscissa)? / x_size, point))),
        );
        // Draw the lines in the order in which they first appear in the file.
        let mut order = BTreeMap::new();
        for (index, (_, point)) in placed.iter().enumerate() {
            order.entry(&point.line).or_insert(index);
        }
        placed.sort_by(|a, b| order[&a.1.line].cmp(&order[&b.1.line]).then(a.0.total_cmp(&b.0)));
        for line in placed.chunk_by(|a, b| a.1.line == b.1.line) {
            let label = source.label;
            let name = match (line.len() < placed.len(), label) {
                (true, "") => line[0].1.line.clone(),
                (true, _) => format!("{label}, {}", line[0].1.line),
                (false, "") => {
                    line[0].1.scheme.as_ref().map_or("link".into(), |scheme| format!("{scheme} link"))
                }
                (false, _) => label.into(),
            };
            let scaled = |size: f64| line.iter().map(move |(x, point)| (*x, point.rate[0] / size));
            match measure {
                Measure::Goodput | Measure::Gmi => {
                    series.push(Series::new(&name, Mark::Curve, scaled(rate_size)).with_style(style))
                }
                _ if source.is_theory => {
                    let kind = if name.to_lowercase().contains("bound") { "" } else { ", union bound" };
                    series
                        .push(Series::new(format!("{name}{kind}"), Mark::Line, scaled(1.0)).with_style(style))
                }
                _ => {
                    // Drop an upper-bound arrow that lies above a measured rate on the same line, because it
                    // adds no information.
                    let least = scaled(1.0)
                        .map(|(_, rate)| rate)
                        .filter(|&rate| rate > 0.0)
                        .fold(f64::INFINITY, f64::min);
                    let rates = line.iter().map(|(x, point)| (*x, point.rate));
                    let telling = rates.filter(|&(_, [rate, _, high])| rate > 0.0 || high < least);
                    series.extend(rate_series(&name, Mark::Curve, style, telling.collect()));
                }
            }
            let model =
                Vec::from_iter(line.iter().filter_map(|(x, point)| {
                    Some((*x, point.model.filter(|&rate| rate > 0.0)? / rate_size))
                }));
            if with_models && !model.is_empty() {
                let kind = &line[0].1.model_name;
                series.push(Series::new(format!("{name}, {kind}"), Mark::Dashed, model).with_style(style));
            }
            style += 1;
        }
    }
    Panel { title: String::new(), x, y, series }
}
