//! The `bench` job: times each stage of the transmitter and the receiver on one core.

mod stages;
mod ue;

use std::time::Duration;

use serde::{Serialize, Serializer};

use super::{Conditions, Control};
use crate::flowgraph::{Budget, Flowgraph};
use padsm_common::error::Error;
use stages::Workload;
use ue::Downlink;
pub use ue::UeSpeed;

/// Times the transmitter, the emulator, the receiver and its stages on real frames, on one core.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Bench {
    /// The modem, and the channel that the frames pass through before they are timed.
    pub flowgraph: Flowgraph,
    /// The time to spend on each stage. The default is half a second.
    pub duration: Duration,
    /// Whether to time a UE's receive path too, on one thread and on one for each core. The default is false.
    pub ue: bool,
}

/// What a [`Bench`] measured.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct BenchResult {
    /// What was emulated.
    #[serde(flatten)]
    pub conditions: Conditions,
    /// The instruction set, such as `avx2`.
    pub simd: String,
    /// The stages that were timed. They serialise as an object, by name.
    #[serde(serialize_with = "by_name")]
    pub stages: Vec<StageSpeed>,
    /// A UE's receive path for each number of threads, if it was asked for.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ue: Vec<UeSpeed>,
    /// The frames that decoded to the bytes sent, in every pass.
    pub frames_checked: usize,
    /// Whether it was cancelled, so that stages are missing.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub interrupted: bool,
}

/// The median speed of one stage.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct StageSpeed {
    /// Such as `receiver` or `detector`.
    #[serde(skip)]
    pub name: &'static str,
    #[serde(skip)]
    pub(crate) label: &'static str,
    /// Slots per second.
    pub slots_per_s: f64,
    /// Payload bits per second.
    pub payload_bps: f64,
}

fn by_name<S: Serializer>(stages: &[StageSpeed], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(stages.iter().map(|stage| (stage.name, stage)))
}

impl Bench {
    /// A benchmark of the flowgraph's modem.
    pub fn new(flowgraph: Flowgraph) -> Self {
        Self { flowgraph, duration: Duration::from_millis(500), ue: false }
    }

    /// Times each stage in turn. Progress is counted in stages.
    ///
    /// # Errors
    /// If the emulator cannot run the flowgraph, or its frames do not decode.
    pub fn run(&self, control: &mut Control) -> Result<BenchResult, Error> {
        let flowgraph = &self.flowgraph;
        flowgraph.check_emulation()?;
        let workload = Workload::new(flowgraph, self.duration, control.cancel.clone())?;
        let bits_per_slot = Budget::new(flowgraph, &workload.taps).net_rate / flowgraph.symbol_rate();
        let (all, mut stages) = (stages::stages(flowgraph), Vec::new());
        for &(name, label, measure) in &all {
            control.status(stages.len() as u64, Some(all.len() as u64), || label.trim().into());
            let slots_per_s = measure(&workload)?;
            if control.is_cancelled() {
                break;
            }
            stages.push(StageSpeed { name, label, slots_per_s, payload_bps: slots_per_s * bits_per_slot });
        }
        let ue = if self.ue && !control.is_cancelled() { self.time_ue(control)? } else { Vec::new() };
        Ok(BenchResult {
            conditions: Conditions::of(flowgraph),
            simd: flowgraph.backend.to_string(),
            interrupted: stages.len() < all.len() || (self.ue && ue.is_empty()),
            stages,
            ue,
            frames_checked: workload.frames(),
        })
    }

    /// Returns nothing if it is cancelled.
    fn time_ue(&self, control: &mut Control) -> Result<Vec<UeSpeed>, Error> {
        control.status(0, None, || "a UE's receive path".into());
        let downlink = Downlink::record(&self.flowgraph, &control.cancel)?;
        if control.is_cancelled() {
            return Ok(Vec::new());
        }
        let mut counts = vec![1, padsm_common::parallel::threads(None)?];
        counts.dedup();
        counts
            .into_iter()
            .map(|threads| downlink.time(&self.flowgraph, threads, self.duration, &control.cancel))
            .collect()
    }
}
