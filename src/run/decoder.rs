//! The receive chain as a sink: it decodes the samples, and hands them and their frames to a [`Reception`].

use padsm_common::error::Result;
use padsm_phy::chain::{Diagnosis, Frame, Receiver};
use padsm_phy::samples::Samples;

use super::{Reception, Sink};

pub struct Decoder {
    /// The receiver with its threads, or `None` after [`flush`](Self::flush).
    receiver: Option<Receiver>,
    pub reception: Reception,
    /// Collects input statistics to explain a failure. It is dropped once a frame passes its CRC.
    pub diagnosis: Option<Diagnosis>,
}

impl Decoder {
    pub fn new(receiver: Receiver, reception: Reception) -> Self {
        let receiver = Some(
            receiver
                .with_constellation(reception.wants_constellation)
                .with_blocks(reception.log.has_frames()),
        );
        Self { receiver, reception, diagnosis: None }
    }

    /// Returns the number of most recent samples in which worker threads may still be decoding frames.
    pub fn backlog(&self) -> u64 {
        self.receiver.as_ref().map_or(0, Receiver::backlog)
    }

    /// Ends the stream, and takes the frames that the receiver still holds.
    pub fn flush(&mut self) -> Result<()> {
        self.decode(|receiver, report| {
            receiver.take().into_iter().for_each(|receiver| receiver.finish(&mut *report))
        })
    }

    /// Runs `step` on the receiver, and passes its frames to the reception. The receiver's callback cannot
    /// return an error, so the first error is kept and later frames are dropped.
    fn decode(&mut self, step: impl FnOnce(&mut Option<Receiver>, &mut dyn FnMut(&Frame))) -> Result<()> {
        let mut outcome = Ok(());
        step(&mut self.receiver, &mut |frame| {
            if outcome.is_ok() {
                outcome = self.reception.accept(frame);
            }
        });
        outcome
    }
}

impl Sink for Decoder {
    fn take(&mut self, samples: Samples) -> Result<()> {
        self.reception.record_samples(samples)?;
        self.decode(|receiver, report| {
            receiver.iter_mut().for_each(|receiver| receiver.take(samples, report))
        })?;
        if let Some(diagnosis) = self.diagnosis.as_mut().filter(|_| self.reception.statistics.frames_ok == 0)
        {
            diagnosis.add(samples);
        }
        Ok(())
    }

    fn is_satisfied(&self) -> bool {
        self.reception.transfers.wanted().has_ended()
    }
}
