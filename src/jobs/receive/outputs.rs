//! Routes a receiver's frames to the recording and to the wanted transfer, and sums up what arrived.

use super::transfers::Transfers;
use super::{Receive, ReceiveResult, Stream, Transfer};
use crate::jobs::View;
use crate::jobs::reception::{Ending, Reception};
use crate::recording::Writer;
use padsm_common::error::Result;
use padsm_phy::chain::{Diagnosis, Frame, FrameKind};
use padsm_phy::samples::Samples;

/// Everything that is told of each frame, and the first error that any of them had.
pub struct Outputs {
    recorder: Option<Writer>,
    transfers: Transfers,
    /// It gets only the frames of the `wanted` transfer.
    pub reception: Reception,
    wanted: u64,
    /// The frames of all transfers, and of those after the wanted one.
    pub headers: u64,
    later_frames: u64,
    title: String,
    outcome: Result<()>,
}

impl Outputs {
    /// `settings` are the receiver's, in words.
    pub fn open(job: &Receive, stream: &Stream, settings: &str) -> Result<Self> {
        let create = |name| Writer::create(name, stream.description(job.storage));
        Ok(Self {
            recorder: job.record.as_ref().map(create).transpose()?,
            reception: Reception::open(&job.destination, stream.symbol_rate)?,
            transfers: Transfers::new(stream.sps, stream.frequency.and(stream.symbol_rate), job.transfer),
            wanted: job.transfer,
            headers: 0,
            later_frames: 0,
            title: format!("padsm rx: {settings}"),
            outcome: Ok(()),
        })
    }

    /// Adds samples to the recording, if one is made.
    pub fn record(&mut self, samples: Samples) -> Result<()> {
        self.recorder.iter_mut().try_for_each(|recorder| recorder.put(samples))
    }

    /// Takes the error that [`accept`](Self::accept) has kept, if there is one.
    pub fn check(&mut self) -> Result<()> {
        std::mem::replace(&mut self.outcome, Ok(()))
    }

    /// The receiver's callback cannot fail, so an error is kept, and later frames are dropped.
    pub fn accept(&mut self, frame: &Frame) {
        if self.outcome.is_ok() {
            self.outcome = self.route(frame);
        }
    }

    fn route(&mut self, frame: &Frame) -> Result<()> {
        self.recorder.iter_mut().try_for_each(|recorder| recorder.annotate(frame))?;
        if frame.kind() == FrameKind::Control {
            return Ok(());
        }
        let transfer = self.transfers.add(frame)?;
        self.headers += 1;
        self.later_frames += u64::from(transfer > self.wanted);
        if transfer == self.wanted { self.reception.accept(frame) } else { Ok(()) }
    }

    pub fn show(&self, overflows: u64, view: &mut View) {
        view.title.clone_from(&self.title);
        self.reception.show(view);
        view.readings.push(("Overflows", overflows.to_string()));
        // The receiver never learns the taps' numbers, only their order in the frame.
        let gains =
            self.reception.statistics.latest.iter().flat_map(|latest| latest.gains_db).flatten().collect();
        view.set_levels("Taps in use, in the frame's order", "dBFS", gains, &[0, 1, 2, 3, 4, 5]);
    }

    /// `undisturbed` says that the stream came to its own end. Ctrl-C is the end of a radio's stream.
    pub fn finish(mut self, nr: usize, diagnosis: &Diagnosis, undisturbed: bool) -> Result<ReceiveResult> {
        self.outcome?;
        let ((frames, bytes), ended) = (self.reception.extent(), self.reception.ended());
        let (good, (transfers, count)) = (self.reception.statistics.frames_ok, self.transfers.finish());
        if (1..self.wanted).contains(&count) {
            log::warn!("there is no transfer {}: the input holds {count}; choose one of those", self.wanted);
        } else if count == 0 || (good == 0 && diagnosis.clipping()) {
            let (key, sentence) = diagnosis.verdict();
            self.reception.diagnose(key, format!("nothing decoded. The input shows {sentence}"));
        } else if !ended && undisturbed && count == self.wanted {
            log::warn!(
                "the input ends before the transfer's last frame, so it is truncated or that frame was lost"
            );
        }
        let ending = match () {
            () if !undisturbed => Ending::Interrupted,
            () if ended && good > 0 => Ending::Whole,
            () => Ending::Failed,
        };
        let (mut received, _) = self.reception.finish(frames, bytes, ending)?;
        received.later_frames = self.later_frames;

        warn_of_other_transfers(&transfers, self.wanted, self.later_frames);
        Ok(ReceiveResult {
            radio: None,
            nr,
            received,
            last_frame_seen: ended,
            transfers,
            transfer_count: count,
            recorded: self.recorder.map(|recorder| recorder.close(undisturbed)).transpose()?,
            interrupted: false,
            overflows: Some(0),
            truncated: None,
            receiver: String::new(),
        })
    }
}

fn warn_of_other_transfers(transfers: &[Transfer], wanted: u64, later_frames: u64) {
    let Some(delivered) = transfers.iter().find(|transfer| transfer.transfer == wanted) else { return };
    if let Some(frame) = delivered.splice_at_frame {
        log::warn!(
            "the transmitter paused or changed its modulation before frame {frame}. If it was restarted \
             there, the output is spliced from two different files; compare its checksum with the original's"
        );
    }
    let is_file = |transfer: &Transfer| transfer.whole && !transfer.test_pattern;
    let advice = match transfers.iter().find(|transfer| is_file(transfer)).filter(|_| !is_file(delivered)) {
        Some(Transfer { transfer, .. }) => {
            format!("transfer {transfer} is whole, so give --transfer {transfer}")
        }
        None if later_frames > 0 => "--transfer chooses another".into(),
        None => return,
    };
    match later_frames {
        0 => log::warn!("transfer {wanted} holds no whole file; {advice}"),
        _ => log::warn!("{later_frames} frames of later transfers than {wanted} were left out; {advice}"),
    }
}
