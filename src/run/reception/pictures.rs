//! Pictures of what the detector saw: the constellation, and the margins of its decisions.

use std::collections::VecDeque;

use num_complex::Complex32;

use padsm_phy::chain::{Frame, TapResponses};
use padsm_phy::modem::{Modem, Modulation};
use padsm_plot::{Axis, Figure, Mark, Panel, Series};

/// Number of points kept for the constellation plot, and of blocks kept for the margin plot.
const POINTS: usize = 4000;
const BLOCKS: usize = 100_000;
/// The margin CDF is drawn at ranks that grow by this factor, so that its points are evenly spaced on the log
/// axis.
const RANK_STEP: f64 = 1.05;

/// The plot data collected from the latest frames of one modulation and one frame format.
#[derive(Default)]
pub struct Pictures {
    pub points: VecDeque<Complex32>,
    margins: VecDeque<[f32; 2]>,
    modem: Modem,
    modulation: Modulation,
    /// Whether the points come from wideband frames, and so are equalised symbols instead of differential
    /// products.
    equalised: bool,
    /// The delay of each tap in the latest frame, in slots, if the frames were wideband ones.
    pub delays: Vec<f64>,
    /// The plot data of other modes, kept apart so that the modes are not mixed in one plot.
    shelved: Vec<Self>,
}

impl Pictures {
    /// Makes the plot data of this scheme, modulation and frame format the current one.
    pub fn select(&mut self, modem: Modem, modulation: Modulation, equalised: bool) {
        let is_wanted = |pictures: &Self| {
            (pictures.modem, pictures.modulation, pictures.equalised) == (modem, modulation, equalised)
        };
        if !is_wanted(self) {
            let mut shelved = std::mem::take(&mut self.shelved);
            let wanted = shelved.iter().position(is_wanted).map(|index| shelved.swap_remove(index));
            shelved.push(std::mem::replace(self, wanted.unwrap_or_default()));
            (self.modem, self.modulation, self.equalised, self.shelved) =
                (modem, modulation, equalised, shelved);
        }
    }

    pub fn add(&mut self, frame: &Frame) {
        self.select(frame.modem, frame.modulation, frame.responses.is_some());
        self.delays.clear();
        self.delays.extend(frame.responses.iter().flat_map(TapResponses::delays));
        self.points.extend(frame.constellation);
        self.points.drain(..self.points.len().saturating_sub(POINTS));
        self.margins.extend(frame.margins);
        self.margins.drain(..self.margins.len().saturating_sub(BLOCKS));
    }

    pub fn describe_modem(&self) -> String {
        self.modem.describe(self.modulation)
    }

    pub fn constellation(&self, snr_db: f64) -> Option<Figure> {
        /// The panel's aspect ratio (width over height). The x range is scaled by it, so that circles look
        /// round.
        const ASPECT: f64 = 1.48;
        const REACH: f64 = 1.6;
        let (points, modem) = (&self.points, self.describe_modem());
        let place = |point: &Complex32| (point.re.into(), point.im.into());
        let ideal = self.modem.symbols(self.modulation).map(|symbol| place(&symbol));
        let (kind, meaning) = match self.equalised || self.modem != Modem::Dsm {
            true => ("Equalised", "estimates of the symbol on the tap that was decided for a slot"),
            false => {
                ("Differential", "inner products of a slot with the same tap's slot in the block before")
            }
        };
        let panel = Panel {
            title: format!("{kind} constellation: {modem}, SNR {snr_db:.1} dB"),
            x: Axis::linear("In phase (relative to the tap's power)")
                .with_range(-REACH * ASPECT, REACH * ASPECT),
            y: Axis::linear("Quadrature (relative to the tap's power)").with_range(-REACH, REACH),
            series: vec![
                Series::new("received", Mark::Markers, points.iter().map(place)),
                Series::new("sent", Mark::Markers, ideal),
            ],
        };
        (!points.is_empty())
            .then(|| Figure::new(vec![panel], format!("The latest {} {meaning}.", points.len())))
    }

    /// Plots the CDFs of the decision margins of the index bits and of the PSK bits.
    pub fn margins(&self, snr_db: f64) -> Option<Figure> {
        let count = self.margins.len() as f64;
        let line = |(kind, (name, mark)): (usize, (&str, Mark))| {
            let mut margins = Vec::from_iter(
                self.margins.iter().map(|margins| margins[kind]).filter(|margin| margin.is_finite()),
            );
            margins.sort_by(f32::total_cmp);
            let next = |&rank: &usize| {
                (rank < margins.len()).then(|| margins.len().min((RANK_STEP * rank as f64).ceil() as usize))
            };
            let ranks = std::iter::successors((!margins.is_empty()).then_some(1), next);
            let points =
                Vec::from_iter(ranks.map(|rank| (f64::from(margins[rank - 1]), rank as f64 / count)));
            (!points.is_empty()).then(|| Series::new(name, mark, points).with_style(kind))
        };
        let kinds = [("index bits", Mark::Line), ("PSK bits", Mark::Dashed)];
        let mut series = Vec::from_iter(kinds.into_iter().enumerate().filter_map(line));
        // Add an invisible point at zero margin, so that the x axis always includes 0.
        series.push(Series::new("", Mark::Line, [(0.0, 1.0)]));
        let panel = Panel {
            title: format!("Margin of the decisions: {}, SNR {snr_db:.1} dB", self.modulation),
            x: Axis::linear("Margin (relative to a slot's power)"),
            y: Axis::log("Cumulative fraction of blocks").with_range(10f64.powf(-count.log10().ceil()), 1.0),
            series,
        };
        let note = format!(
            "{count} blocks. A margin is the best decision's metric minus that of the best decision with other \
             index bits, or with other PSK bits."
        );
        (count > 0.0).then(|| Figure::new(vec![panel], note))
    }
}
