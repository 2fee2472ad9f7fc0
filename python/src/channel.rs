//! Channels and sweeps.

use std::path::PathBuf;

use numpy::{Complex32, Complex64, PyUntypedArrayMethods};
use padsm::ChannelPath;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyType};

use crate::arrays::{self, Any};
use crate::values::Keywords;
use crate::work::{self, invalid};

/// The most taps on a waveguide.
const MOST_TAPS: usize = 255;

/// Returns a flowgraph whose `[sweep_file]` keys are set from Python `keywords`, for reading a sweep or
/// channel file.
fn file_reader(py: Python, keywords: Option<&Bound<PyDict>>) -> PyResult<padsm::Flowgraph> {
    let keywords = keywords.map(|keywords| Keywords::read(keywords)).transpose()?.unwrap_or_default();
    let settings = Vec::from_iter(keywords.settings().iter().map(|setting| format!("sweep_file.{setting}")));
    work::brief(py, || {
        padsm::Flowgraph::for_radio("office", &Vec::from_iter(settings.iter().map(String::as_str)))
    })
}

/// A static channel: the propagation paths from each tap to each antenna.
///
/// `gains` are complex amplitudes from the feed, with the shape (antennas, taps) or (antennas, taps, paths).
/// `delays` are in seconds, and are broadcast to that shape. Give it to a flowgraph as "channel.measured", or
/// to `ber` or `curve` as `measured`.
#[pyclass(frozen, eq, module = "padsm")]
#[derive(PartialEq)]
pub struct Channel(pub padsm::Channel);

#[pymethods]
impl Channel {
    #[new]
    #[pyo3(signature = (gains, delays = None))]
    fn new(py: Python, gains: &Any, delays: Option<&Any>) -> PyResult<Self> {
        let gains = arrays::complex::<Complex64>(gains, "gains")?;
        let (antennas, taps, each) = match *gains.shape() {
            [antennas, taps] => (antennas, taps, 1),
            [antennas, taps, each] => (antennas, taps, each),
            ref shape => {
                return invalid(format!(
                    "gains has the shape {shape:?}; give [antennas, taps] or [antennas, taps, paths]"
                ));
            }
        };
        let spread = |delays| py.import("numpy")?.call_method1("broadcast_to", (delays, gains.shape()));
        let delays = delays.map(|delays| arrays::real::<f64>(&spread(delays)?, "delays")).transpose()?;
        let (gains, delays) =
            (gains.as_slice()?, delays.as_ref().map(|delays| delays.as_slice()).transpose()?);
        let path = |(n, gain): (usize, &Complex64)| {
            (n / each % taps, n / each / taps, [gain.re, gain.im], delays.map_or(0.0, |delays| delays[n]))
        };
        let paths = gains.iter().enumerate().filter(|(_, gain)| **gain != Complex64::ZERO).map(path);
        work::brief(py, || padsm::Channel::new([taps, antennas], paths)).map(Self)
    }

    /// Reads a channel file. The keywords are keys of [sweep_file], such as `first_tap`.
    #[staticmethod]
    #[pyo3(signature = (path, **keywords))]
    fn read(py: Python, path: PathBuf, keywords: Option<&Bound<PyDict>>) -> PyResult<Self> {
        let reader = file_reader(py, keywords)?;
        work::any(py, |_| reader.read_channel(&path)).map(Self)
    }

    /// Writes the channel to a channel file.
    fn save(&self, py: Python, path: PathBuf) -> PyResult<()> {
        work::brief(py, || self.0.save(&path))
    }

    /// The sum of each link's paths at the carrier, with the shape (antennas, taps).
    #[getter]
    fn gains<'py>(&self, py: Python<'py>) -> PyResult<Any<'py>> {
        arrays::rows(py, self.0.gains(), self.0.shape()[0])
    }

    /// Every path, as the arrays "tap", "antenna", "gain" and "delay".
    #[getter]
    fn paths<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let (paths, columns) = (self.0.paths(), PyDict::new(py));
        columns.set_item("tap", arrays::flat(py, paths.iter().map(|path| path.0 as i64).collect()))?;
        columns.set_item("antenna", arrays::flat(py, paths.iter().map(|path| path.1 as i64).collect()))?;
        columns.set_item(
            "gain",
            arrays::flat(py, paths.iter().map(|path| Complex64::new(path.2[0], path.2[1])).collect()),
        )?;
        columns.set_item("delay", arrays::flat(py, paths.iter().map(|path| path.3).collect()))?;
        Ok(columns)
    }

    #[classmethod]
    fn _restore(class: &Bound<PyType>, shape: [usize; 2], paths: Vec<ChannelPath>) -> PyResult<Self> {
        work::brief(class.py(), || padsm::Channel::new(shape, paths)).map(Self)
    }

    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<(Any<'py>, impl IntoPyObject<'py>)> {
        Ok((py.get_type::<Self>().getattr("_restore")?, (self.0.shape(), self.0.paths())))
    }

    fn __repr__(&self) -> String {
        let [taps, antennas] = self.0.shape();
        format!("<Channel: {taps} taps, {antennas} antennas, {} paths>", self.0.paths().len())
    }
}

/// What an RSSI sweep found: a level in dB for each tap, with -inf for no reading.
#[pyclass(frozen, module = "padsm")]
pub struct Sweep(pub padsm::Sweep);

#[pymethods]
impl Sweep {
    #[new]
    #[pyo3(signature = (rssi_db, beacon_offset = None, inverted = false))]
    pub fn new(rssi_db: &Any, beacon_offset: Option<f64>, inverted: bool) -> PyResult<Self> {
        let array = arrays::real::<f64>(rssi_db, "rssi_db")?;
        arrays::check_shape(array.shape(), "rssi_db", &["taps"])?;
        let levels = array.as_slice()?;
        if !(1..=MOST_TAPS).contains(&levels.len()) {
            return invalid(format!(
                "a sweep has 1 to {MOST_TAPS} levels, not {}; give one level for each tap",
                levels.len()
            ));
        } else if !levels.iter().all(|&level| level < f64::INFINITY) {
            return invalid(
                "a level is not a number of dB (it is NaN or +inf); give -inf for a tap with no reading",
            );
        }
        let mut sweep = padsm::Sweep::default();
        (sweep.rssi_db, sweep.beacon_offset, sweep.inverted) = (levels.into(), beacon_offset, inverted);
        Ok(Self(sweep))
    }

    /// Reads a sweep file or a channel file. The keywords are keys of [sweep_file], such as `first_tap`.
    #[staticmethod]
    #[pyo3(signature = (path, **keywords))]
    fn read(py: Python, path: PathBuf, keywords: Option<&Bound<PyDict>>) -> PyResult<Self> {
        let reader = file_reader(py, keywords)?;
        work::any(py, |_| reader.read_sweep(&path)).map(Self)
    }

    /// The mean power through each tap.
    #[getter]
    fn rssi_db<'py>(&self, py: Python<'py>) -> Any<'py> {
        arrays::flat(py, self.0.rssi_db.clone())
    }

    /// The beacon's frequency offset as a fraction of the symbol rate, if a tone stood out.
    #[getter]
    fn beacon_offset(&self) -> Option<f64> {
        self.0.beacon_offset
    }

    /// Whether the beacon was found mirrored, as with an inverted spectrum.
    #[getter]
    fn inverted(&self) -> bool {
        self.0.inverted
    }

    #[classmethod]
    fn _restore(
        _class: &Bound<PyType>,
        sweep: (Any, Option<f64>, bool),
        sounded: Vec<(usize, [Complex32; 4])>,
    ) -> PyResult<Self> {
        let mut sweep = Self::new(&sweep.0, sweep.1, sweep.2)?;
        sweep.0.sounded = sounded;
        Ok(sweep)
    }

    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<(Any<'py>, impl IntoPyObject<'py>)> {
        let sweep = self.0.clone();
        Ok((
            py.get_type::<Self>().getattr("_restore")?,
            ((sweep.rssi_db, sweep.beacon_offset, sweep.inverted), sweep.sounded),
        ))
    }

    fn __repr__(&self) -> String {
        format!("Sweep(rssi_db={:.1?})", self.0.rssi_db)
    }
}
