//! The receive chain as a sink: it records the samples, decodes them, and hands the frames to a [`Reception`].

use std::sync::Arc;

use padsm_common::error::Result;
use padsm_phy::chain::{Diagnosis, Frame, Pool, Receiver};
use padsm_phy::samples::{Samples, SharedMemory};

use super::{Reception, Sink};
use crate::recording::Writer;

pub struct Decoder {
    /// The receiver and its threads, until [`flush`](Self::flush).
    receiver: Option<Pool>,
    pub reception: Reception,
    /// Gets the samples, with each frame as an annotation.
    pub recorder: Option<Writer>,
    /// Examines the samples until a frame is good.
    pub diagnosis: Option<Diagnosis>,
}

impl Decoder {
    /// Decodes on the caller's thread.
    pub fn new(receiver: Receiver, reception: Reception) -> Self {
        Self::with_threads(receiver, reception, 1, None)
    }

    /// Samples that lie in `mapping` are not copied.
    pub fn with_threads(
        receiver: Receiver,
        reception: Reception,
        threads: usize,
        mapping: Option<Arc<dyn SharedMemory>>,
    ) -> Self {
        let receiver =
            Pool::new(receiver.with_constellation(reception.wants_constellation), threads, mapping);
        Self { receiver: Some(receiver), reception, recorder: None, diagnosis: None }
    }

    /// The samples that have been searched for frames.
    pub fn searched(&self) -> u64 {
        self.receiver.as_ref().map_or(0, Pool::decoded)
    }

    /// Ends the stream, and takes the frames that the receiver still holds.
    pub fn flush(&mut self) -> Result<()> {
        self.decode(|receiver, report| receiver.take().into_iter().for_each(|pool| pool.finish(report)))
    }

    /// The receiver's callback cannot fail, so the first error is kept, and later frames are dropped.
    fn decode(&mut self, step: impl FnOnce(&mut Option<Pool>, &mut dyn FnMut(&Frame))) -> Result<()> {
        let mut outcome = Ok(());
        step(&mut self.receiver, &mut |frame| {
            if outcome.is_ok() {
                let annotated = self.recorder.iter_mut().try_for_each(|recorder| recorder.annotate(frame));
                outcome = annotated.and_then(|()| self.reception.accept(frame));
            }
        });
        outcome
    }
}

impl Sink for Decoder {
    fn take(&mut self, samples: Samples) -> Result<()> {
        self.recorder.iter_mut().try_for_each(|recorder| recorder.put(samples))?;
        self.decode(|receiver, report| receiver.iter_mut().for_each(|pool| pool.take(samples, report)))?;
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
