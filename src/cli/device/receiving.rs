//! A radio as the start of the receive chain. It is read on a thread of its own, so that a slow
//! frame or a slow disk does not make it overflow.

use std::time::Duration;

use crossbeam::channel::{self, RecvTimeoutError, bounded};
use num_complex::Complex32;

use super::account;
use crate::cli::Report;
use crate::error::Result;
use crate::flowgraph::Flowgraph;
use crate::radio::SampleSource;
use crate::radio::StreamErrors;
use crate::radio::soapy::{Device, Input};
use crate::rig::Worker;
use crate::samples::{Cs16, Samples};

/// While the receiver is behind, a piece grows to this many values or seconds, and this many may wait.
const PIECE: usize = 1 << 15;
const PIECES: usize = 256;
const PIECE_TIME: f64 = 0.005;
const POLL: Duration = Duration::from_millis(100);

/// Samples, in the one form that the radio gives, and the overflows up to their end.
#[derive(Default)]
struct Piece {
    floats: Vec<Complex32>,
    shorts: Vec<Cs16>,
    overflows: u64,
}

impl Piece {
    fn extend(&mut self, samples: Samples) {
        match samples {
            Samples::Floats(values) => self.floats.extend_from_slice(values),
            Samples::Shorts(values) => self.shorts.extend_from_slice(values),
        }
    }

    fn samples(&self) -> Samples<'_> {
        if self.floats.is_empty() { Samples::Shorts(&self.shorts) } else { Samples::Floats(&self.floats) }
    }
}

pub struct Receiving {
    antennas: usize,
    pieces: channel::Receiver<Result<Piece>>,
    used: channel::Sender<Piece>,
    piece: Piece,
    thread: Worker<StreamErrors>,
}

impl Receiving {
    /// Also gives the frequency that it is tuned to.
    pub fn open(args: &str, flowgraph: &Flowgraph, report: &mut Report) -> Result<(Self, f64)> {
        let device = Device::open(args)?;
        let input = device.receiver(&flowgraph.fitted_to(&device)?)?;
        account::report_device(&input.read_back, report);
        let (antennas, frequency) = (input.channels, input.read_back.frequency);
        let ((filled, pieces), (used, spare)) = (bounded(PIECES), bounded(PIECES));
        let thread = Worker::start("radio", move || run(input, &filled, &spare))?;
        Ok((Self { antennas, pieces, used, piece: Piece::default(), thread }, frequency))
    }

    /// Closes the radio, and adds its account.
    pub fn finish(mut self, report: &mut Report) {
        account::report_errors(self.join(), report);
    }

    fn join(&mut self) -> StreamErrors {
        // The thread finds that nobody takes its next piece.
        self.pieces = bounded(0).1;
        self.thread.join().unwrap_or_default()
    }
}

fn run(
    mut input: Input,
    filled: &channel::Sender<Result<Piece>>,
    spare: &channel::Receiver<Piece>,
) -> StreamErrors {
    let size = PIECE.min((PIECE_TIME * input.read_back.sample_rate) as usize * input.channels);
    loop {
        let mut piece = spare.try_recv().unwrap_or_default();
        piece.floats.clear();
        piece.shorts.clear();
        let mut outcome = input.read_as_streamed().map(|(samples, _)| piece.extend(samples));
        while outcome.is_ok() && !filled.is_empty() && piece.samples().len() < size {
            outcome = input.read_as_streamed().map(|(samples, _)| piece.extend(samples));
        }
        piece.overflows = input.errors.overflows;
        if filled.send(Ok(piece)).is_err() {
            return input.errors;
        }
        if let Err(error) = outcome {
            let _ = filled.send(Err(error));
            return input.errors;
        }
    }
}

impl SampleSource for Receiving {
    fn antennas(&self) -> usize {
        self.antennas
    }

    fn read(&mut self) -> Result<Option<Samples<'_>>> {
        match self.pieces.recv_timeout(POLL) {
            Ok(piece) => {
                // A buffer that nobody wants back is dropped.
                let _ = self.used.try_send(std::mem::replace(&mut self.piece, piece?));
                Ok(Some(self.piece.samples()))
            }
            Err(RecvTimeoutError::Timeout) => Ok(Some(Samples::Shorts(&[]))),
            Err(RecvTimeoutError::Disconnected) => Ok(None),
        }
    }

    fn overflows(&self) -> u64 {
        self.piece.overflows
    }
}

impl Drop for Receiving {
    fn drop(&mut self) {
        self.join();
    }
}
