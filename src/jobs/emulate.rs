//! The `emulate` job: passes a transmit recording through the emulated channel, and writes a receive
//! recording.

use std::path::PathBuf;

use padsm_common::error::Error;

use super::{ChosenTaps, Control, Destination};
use crate::files::Guard;
use crate::flowgraph::Flowgraph;
use crate::recording::{Description, Reader, Storage, Writer};
use crate::run::{
    Decoder, EmulatedLink, EmulatorThread, Ending, Reception, RecordedFeed, RunResult, Sent, run,
};
use crate::text::counted;

/// Records what the receive antennas hear when a transmit recording is played through the emulator. Decoded
/// frames become SigMF annotations.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Emulate {
    /// The flowgraph that describes the channel. The waveform and symbol rate come from the recording, except
    /// for keys set through [`Flowgraph::with`].
    pub flowgraph: Flowgraph,
    /// A transmit recording, with its `.taps` file beside it.
    pub replay: PathBuf,
    /// The name of the new recording.
    pub record: PathBuf,
    /// The sample format and scaling of the new recording.
    pub storage: Storage,
}

impl Emulate {
    /// Creates a job that reads `replay` and writes `record` as floats.
    pub fn new(flowgraph: Flowgraph, replay: impl Into<PathBuf>, record: impl Into<PathBuf>) -> Self {
        Self { flowgraph, replay: replay.into(), record: record.into(), storage: Storage::default() }
    }

    /// Runs to the end of the recording, and counts the frames that a receiver decodes from the new one. Progress is
    /// in samples.
    ///
    /// # Errors
    /// If `replay` is not a transmit recording, the emulator cannot run it, or `record` is also an input or
    /// cannot be written.
    pub fn run(&self, control: &mut Control) -> Result<RunResult, Error> {
        let _guard = Guard::enter(self.flowgraph.files())?;
        let reader = Reader::open(&self.replay)?.with_backend(self.flowgraph.backend);
        let mut flowgraph = self.flowgraph.for_recording(&reader)?.flowgraph;
        flowgraph.check_emulation()?;
        let mut source = RecordedFeed::open(&self.replay, reader, &flowgraph)?;
        let Flowgraph { environment_name, setup, nr, .. } = flowgraph;
        let own_sps = setup.impairments.receiver_sps;
        let sps = own_sps.unwrap_or(setup.waveform.sps() as f64);
        let description = Description {
            text: format!(
                "A PA-DSM transmission through the emulated {environment_name}, seed {}",
                setup.seed
            ),
            storage: self.storage,
            sample_rate: Some(sps * setup.symbol_rate),
            symbol_rate: own_sps.map(|_| setup.symbol_rate),
            frequency: Some(flowgraph.propagation.frequency),
            ..Description::new(nr, setup.waveform)
        };
        let reception = Reception::open(&Destination::default(), Some(setup.symbol_rate))?.of_all_transfers();
        let mut sink = Decoder::new(flowgraph.receiver(nr)?.with_input_sps(sps)?, reception);
        sink.reception.recorder = Some(Writer::create(&self.record, description)?);
        let emulator = flowgraph.emulator().at_radio_rate();
        let (full_scale_dbm, mut medium) = (emulator.full_scale_dbm(), EmulatorThread::start(emulator)?);
        run(&mut source, &mut medium, &mut sink, |RecordedFeed { reader, frames, .. }, _, _| {
            control.status(reader.position(), reader.length(), || counted(frames, "frame"));
            !control.is_cancelled()
        })?;
        sink.flush()?;
        control.finish(source.reader.position(), |_| {});

        let (interrupted, truncated) = (control.is_cancelled(), source.warn_if_truncated());
        let sent = Sent {
            frames_sent: source.frames.max(sink.reception.statistics.headers()),
            bytes_sent: sink.reception.bytes_announced,
            air_time_s: source.air_time(setup.symbol_rate),
            interrupted,
        };
        let lost = sent.frames_sent - sink.reception.statistics.frames_ok;
        if lost > 0 {
            log::warn!("the channel lost {lost} of the {} sent", counted(sent.frames_sent, "frame"));
        }
        // Report the modulation, FEC and frame format found in the recording's headers, not those in the
        // flowgraph.
        if let Some(mode) = sink.reception.latest_mode {
            (flowgraph.modem, flowgraph.modulation) = (mode.modem, mode.modulation);
            (flowgraph.fec, flowgraph.setup.wideband) = (mode.fec, mode.wideband);
        }
        let ending = if interrupted || truncated { Ending::Interrupted } else { Ending::Whole };
        let (mut received, statistics) = sink.reception.finish_in_order(Some(sent.frames_sent), ending)?;
        received.whole &= lost == 0;
        let gains = &source.taps[..source.taps.len().min(flowgraph.modulation.nt())];
        Ok(RunResult {
            emulated: Some(EmulatedLink::unswept(&flowgraph).with_gains(gains, &statistics, full_scale_dbm)),

            truncated: Some(truncated),
            ..RunResult::new(ChosenTaps::new(&source.taps, "as recorded"), received, sent, 0.0)
        })
    }
}
