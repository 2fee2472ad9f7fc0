//! Whether this host, and its link to the radio, are fast enough for a flowgraph.

use std::hint::black_box;
use std::time::{Duration, Instant};

use serde::Serialize;

use crate::flowgraph::Flowgraph;
use crate::text::{counted, si};
use padsm_common::error::Result;
use padsm_hardware::radio::soapy::Input;
use padsm_hardware::switch::in_band::InBand;
use padsm_hardware::switch::{Switch, SwitchControl};
use padsm_phy::samples::Samples;
use padsm_phy::waveform::Feed;

/// The transmit path is timed this many times. The fastest round is used, as the one least disturbed by other
/// programs.
const ROUNDS: usize = 5;
const ROUND_TIME: Duration = Duration::from_millis(20);
/// The host's transmit path must run this many times faster than the symbol rate, which leaves half a core
/// for the driver.
const HEADROOM: f64 = 2.0;
/// The streaming test receives for this long. The next constant is the fraction of the sample rate that must
/// arrive.
const LINK_TIME: Duration = Duration::from_millis(500);
const LEAST_SHARE: f64 = 0.9;
/// The streaming test reads at most this many samples from a virtual radio, which does not run in real time.
/// That is more than its buffer holds.
const VIRTUAL_SAMPLES: f64 = 1e6;

/// How fast this host and its link to the radio are.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Throughput {
    /// The symbol rate at which one CPU core turns payload bytes into 16-bit samples for the driver.
    pub host_symbol_rate: f64,
    /// Whether the USB or Ethernet link delivered the flowgraph's receive stream without loss. `None` if the
    /// radio refused that stream.
    pub link_keeps_up: Option<bool>,
    /// Whether the host is at least twice as fast as the symbol rate, and the link keeps up.
    pub keeps_up: bool,
    /// Two lines of text: the verdict on the host, and the verdict on its USB or Ethernet link.
    #[serde(skip)]
    pub(super) summary: [String; 2],
}

impl Throughput {
    /// Times the host's transmit path, and tests the USB or Ethernet link. That test only receives, so
    /// nothing goes on the air.
    pub(super) fn measure(flowgraph: &Flowgraph, input: Option<Input>, is_real_time: bool) -> Result<Self> {
        let host_symbol_rate = time_transmit_path(flowgraph)?;
        let host_keeps_up = host_symbol_rate >= HEADROOM * flowgraph.symbol_rate();
        let verdict = match host_keeps_up {
            true => "keeps up".into(),
            false => format!("is too slow for more than {}", si(host_symbol_rate / HEADROOM, "sym/s")),
        };
        let host = format!(
            "{verdict}: one core can generate the transmit samples at {}",
            si(host_symbol_rate, "sym/s")
        );
        let (mut link_keeps_up, mut link) = (None, "not tried".into());
        if let Some(mut input) = input {
            let stream = format!(
                "{} on {}",
                si(input.read_back.sample_rate, "S/s"),
                counted(input.channels, "channel")
            );
            link = match *link_keeps_up.insert(receives_without_loss(&mut input, is_real_time)?) {
                true => format!("keeps up: it received {stream} without loss"),
                false => format!(
                    "is too slow: it lost samples of {stream}; lower the rate or --nr, or use a faster link"
                ),
            };
        }
        let keeps_up = host_keeps_up && link_keeps_up == Some(true);
        Ok(Self { host_symbol_rate, link_keeps_up, keeps_up, summary: [host, link] })
    }
}

/// Runs the steps of `tx` on one thread: framing, coding, shaping, any in-band bits, and the conversion to 16 bits.
fn time_transmit_path(flowgraph: &Flowgraph) -> Result<f64> {
    let mut transmitter = flowgraph.transmitter(&Vec::from_iter(0..flowgraph.modulation.nt()))?;
    let switch = &flowgraph.hardware.switch;
    let mut in_band = (switch.control == SwitchControl::InBand).then(|| InBand::new(switch, 0));
    let payload = Vec::from_iter((0..flowgraph.frame_bytes).map(|index| index as u8));
    let (mut piece, mut frame, mut burst, mut shorts) =
        (Feed::default(), Feed::default(), Vec::new(), Vec::new());
    let mut fastest = 0.0;
    for _ in 0..ROUNDS {
        let (began, mut slots) = (Instant::now(), 0);
        while began.elapsed() < ROUND_TIME {
            transmitter.load(&payload, false)?;
            frame.samples.clear();
            frame.codes.clear();
            while transmitter.read(&mut piece) {
                frame.append(&piece);
            }
            match &mut in_band {
                Some(in_band) => in_band.embed_codes(&frame, false, &mut burst)?,
                None => burst.clone_from(&frame.samples),
            }
            black_box(Samples::Floats(&burst).shorts(flowgraph.backend, &mut shorts));
            slots += frame.codes.len();
        }
        fastest = f64::max(fastest, slots as f64 / began.elapsed().as_secs_f64());
    }
    Ok(fastest)
}

/// Receives for a short time and returns whether no samples were lost. A Pluto reports no overflows, so the
/// sample count is also checked against the wall clock.
fn receives_without_loss(input: &mut Input, is_real_time: bool) -> Result<bool> {
    input.read()?;
    let (began, rate, mut samples) = (Instant::now(), input.read_back.sample_rate, 0.0);
    let wanted =
        (LINK_TIME.as_secs_f64() * rate).min(if is_real_time { f64::INFINITY } else { VIRTUAL_SAMPLES });
    let is_behind = || is_real_time && began.elapsed() > LINK_TIME.div_f64(LEAST_SHARE);
    while samples < wanted {
        samples += (input.read()?.0.len() / input.channels) as f64;
        if input.errors.overflows > 0 || is_behind() {
            return Ok(false);
        }
    }
    Ok(true)
}
