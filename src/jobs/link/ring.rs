//! A bounded ring of samples between two threads. Each end sleeps while it cannot go on, and
//! learns when the other has gone.

use crossbeam::channel::{Receiver, Sender, bounded};
use num_complex::Complex32;
use ringbuf::traits::{Consumer, Producer, Split};
use ringbuf::{HeapCons, HeapProd, HeapRb};

/// One end's way to wake the other, and to be woken.
struct Bell {
    other: Sender<()>,
    own: Receiver<()>,
}

impl Bell {
    fn ring(&self) {
        // If the channel is full the other end will wake anyway, and if it has gone `wait` says so.
        let _ = self.other.try_send(());
    }

    /// Sleeps until the other end has done something. False if it has gone.
    fn wait(&self) -> bool {
        self.own.recv().is_ok()
    }
}

pub struct Writer(HeapProd<Complex32>, Bell);
pub struct Reader(HeapCons<Complex32>, Bell);

pub fn ring(capacity: usize) -> (Writer, Reader) {
    let (producer, consumer) = HeapRb::new(capacity).split();
    let ((filled, on_filled), (freed, on_freed)) = (bounded(1), bounded(1));
    (
        Writer(producer, Bell { other: filled, own: on_freed }),
        Reader(consumer, Bell { other: freed, own: on_filled }),
    )
}

impl Writer {
    /// Writes all of `samples`. False if the reader has gone.
    pub fn write(&mut self, mut samples: &[Complex32]) -> bool {
        loop {
            samples = &samples[self.0.push_slice(samples)..];
            self.1.ring();
            if samples.is_empty() || !self.1.wait() {
                return samples.is_empty();
            }
        }
    }
}

impl Reader {
    /// Lends the next samples to `consume`. `None` once the writer has gone and the ring is empty.
    pub fn read<T>(&mut self, consume: impl FnOnce(&[Complex32]) -> T) -> Option<T> {
        // The writer rings after every write, so nothing is left behind when `wait` fails.
        while self.0.as_slices().0.is_empty() {
            self.1.wait().then_some(())?;
        }
        let samples = self.0.as_slices().0;
        let (count, result) = (samples.len(), consume(samples));
        self.0.skip(count);
        self.1.ring();
        Some(result)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn everything_arrives_in_order_through_a_small_ring() {
        let samples: Vec<_> = (0..20_000).map(|i| Complex32::from(i as f32)).collect();
        let ((mut writer, mut reader), mut copy) = (ring(7), Vec::new());
        std::thread::scope(|scope| {
            let pieces = samples.chunks(11);
            scope.spawn(move || pieces.for_each(|piece| assert!(writer.write(piece))));
            while reader.read(|piece| copy.extend_from_slice(piece)).is_some() {}
        });
        assert_eq!(copy, samples);
    }

    #[test]
    fn a_writer_does_not_wait_for_a_reader_that_has_gone() {
        let (mut writer, _) = ring(4);
        assert!(!writer.write(&[Complex32::ONE; 5]));
    }
}
