//! Streams the samples of a data file, in constant memory.

use std::fs::File;
use std::io::{self, Read, Take};
use std::ops::Range;
use std::sync::Arc;

use num_complex::Complex32;

use super::meta::Layout;
use crate::files::Mapping;
use padsm_common::error::{Error, Result};
use padsm_phy::samples::SharedMemory;
use padsm_phy::samples::{Cs16, Samples};
use padsm_phy::simd::Backend;

/// Bytes of samples returned per read: small enough to stay in the CPU cache on the way to the receiver, and
/// large enough to make system calls cheap.
const PIECE: usize = 96 * 1024;

pub struct Stream {
    input: Take<Box<dyn Read + Send>>,
    /// If set, samples come from this mapping instead of `input`.
    mapping: Option<Arc<Mapping>>,
    layout: Layout,
    next_header: usize,
    samples: u64,
    /// If set, reads stop before this sample, so that the caller can insert a gap there.
    pause: Option<u64>,
    /// The read buffer. It holds raw bytes of any datatype, and is typed as `Cs16` only for alignment.
    buffer: Vec<Cs16>,
    /// The range of `buffer` that holds an incomplete sample left over from the last read.
    held: Range<usize>,
    values: Vec<Complex32>,
}

impl Stream {
    /// Creates a stream over `input`, whose total size in bytes is `size` if known. `layout` must have 1 to 4
    /// channels.
    pub fn new(input: Box<dyn Read + Send>, size: Option<u64>, layout: Layout) -> Self {
        let values =
            PIECE / if layout.datatype.is_cs16() { size_of::<Cs16>() } else { size_of::<Complex32>() };
        Self {
            input: input.take(size.map_or(u64::MAX, |size| size.saturating_sub(layout.trailing_bytes))),
            mapping: None,
            next_header: 0,
            samples: 0,
            pause: None,
            buffer: vec![[0; 2]; values * layout.datatype.size() / size_of::<Cs16>()],
            held: 0..0,
            values: Vec::new(),
            layout,
        }
    }

    /// Switches to reading from a memory mapping of the file, if its samples are contiguous and in a native
    /// format.
    pub fn map(&mut self, (file, offset): (File, u64)) -> Option<Arc<Mapping>> {
        let Layout { datatype, headers, .. } = &self.layout;
        if datatype.is_native() && offset.is_multiple_of(4) && headers.is_empty() {
            self.mapping = Mapping::new(file, offset, self.input.limit()).map(Arc::new);
        }
        self.mapping.clone()
    }

    /// The samples that have been read from each channel.
    pub fn position(&self) -> u64 {
        self.samples
    }

    /// Makes reads stop before `sample`. This has no effect on a memory-mapped stream.
    pub fn pause_at(&mut self, sample: Option<u64>) {
        self.pause = sample;
    }

    /// Call at the end. Returns whether the data ended in the middle of a sample, or was shorter than its
    /// metadata says.
    pub fn truncated(&self) -> bool {
        !self.held.is_empty() || self.samples < self.layout.promised
    }

    /// Fills the buffer with one `read` call and does not wait for more, so that a pipe adds no latency.
    fn fill(&mut self) -> io::Result<usize> {
        let sample_bytes = self.layout.datatype.size() * self.layout.channels;
        let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut self.buffer);
        bytes.copy_within(self.held.clone(), 0);
        self.held = 0..self.held.len();
        let before_pause =
            self.pause.map_or(PIECE, |pause| (pause - self.samples).min(PIECE as u64) as usize);
        let mut room = bytes.len().min(before_pause * sample_bytes);
        while let Some((start, header_bytes)) = self.layout.headers.get_mut(self.next_header) {
            if *start > self.samples {
                room = room.min((*start - self.samples).min(PIECE as u64) as usize * sample_bytes);
                break;
            }
            let mut header = self.input.by_ref().take(*header_bytes);
            let skipped = io::copy(&mut header, &mut io::sink());
            // Save how much of the capture header is left, so that after a timeout the next call skips the
            // rest.
            *header_bytes = header.limit();
            skipped?;
            self.next_header += 1;
        }
        self.input.read(&mut bytes[self.held.end..room])
    }

    /// The next whole samples, or `None` at the end. An idle pipe gives an empty piece.
    pub fn read(&mut self, backend: Backend) -> Result<Option<Samples<'_>>> {
        let Layout { datatype, channels, .. } = self.layout;
        let sample_bytes = datatype.size() * channels;
        let filled = match &self.mapping {
            Some(mapping) if mapping.is_damaged() => return Ok(None),
            Some(mapping) => PIECE.min(mapping.bytes().len() - self.samples as usize * sample_bytes),
            None => match self.fill() {
                Ok(count) => self.held.end + count,
                Err(error)
                    if matches!(error.kind(), io::ErrorKind::Interrupted | io::ErrorKind::TimedOut) =>
                {
                    return Ok(Some(Samples::Shorts(&[])));
                }
                Err(error) => return Err(Error::io("cannot read the recording")(error)),
            },
        };
        if filled == self.held.len() {
            return Ok(None);
        }
        self.held = filled / sample_bytes * sample_bytes..filled;
        let first = self.samples as usize * sample_bytes;
        let bytes = match &self.mapping {
            Some(mapping) => mapping.read(first..first + self.held.start),
            None => &bytemuck::cast_slice(&self.buffer)[..self.held.start],
        };
        self.samples += (filled / sample_bytes) as u64;
        Ok(Some(datatype.read(backend, bytes, &mut self.values)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives three bytes at a time, as a slow pipe might.
    struct Trickle(io::Cursor<Vec<u8>>);

    impl Read for Trickle {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.by_ref().take(3).read(buffer)
        }
    }

    fn read_all(datatype: &str, bytes: &[u8], trailing_bytes: u64) -> (Vec<f32>, bool) {
        let layout = Layout {
            datatype: datatype.parse().unwrap(),
            channels: 2,
            headers: vec![(0, 5), (2, 1)],
            trailing_bytes,
            promised: 2,
        };
        let input = Box::new(Trickle(io::Cursor::new(bytes.to_vec())));
        let (mut reader, mut parts) = (Stream::new(input, Some(bytes.len() as u64), layout), Vec::new());
        while let Some(values) = reader.read(Backend::default()).unwrap() {
            let values = values.floats(Backend::default(), &mut Vec::new()).to_vec();
            parts.extend(values.iter().flat_map(|value| [value.re * 128.0, value.im * 128.0]));
        }
        (parts, reader.truncated())
    }

    #[test]
    fn headers_and_trailers_are_skipped_and_a_cut_is_noticed() {
        let bytes = [99, 99, 99, 99, 99, 1, 2, 3, 4, 5, 6, 7, 8, 99, 9, 10, 11, 12, 99, 99];
        let counting = |last: u8| (1..=last).map(f32::from).collect();
        assert_eq!(read_all("ci8", &bytes, 2), (counting(12), false));
        assert_eq!(read_all("ci8", &bytes[..17], 0), (counting(8), true));
        assert_eq!(read_all("ci8", &bytes[..9], 0), (counting(4), true));
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_mapping_gives_whole_samples_from_its_offset_and_a_cut_is_noticed() {
        for (offset, cut) in [(8, 0), (8, 3), (6, 0)] {
            let bytes = Vec::from_iter((0..3 * PIECE + offset + 2 - cut).map(|index| (index / 5) as u8));
            let mut file = tempfile::tempfile().unwrap();
            io::Write::write_all(&mut file, &bytes).unwrap();
            let datatype = "ci16_le".parse().unwrap();
            let layout =
                Layout { datatype, channels: 3, headers: Vec::new(), trailing_bytes: 2, promised: 0 };
            let (input, size) = (io::Cursor::new(bytes[offset..].to_vec()), bytes.len() - offset);
            let (mut reader, mut read) =
                (Stream::new(Box::new(input), Some(size as u64), layout), Vec::new());
            assert_eq!(reader.map((file, offset as u64)).is_some(), offset == 8);
            while let Some(values) = reader.read(Backend::default()).unwrap() {
                read.extend_from_slice(values.bytes());
            }
            assert!(read == bytes[offset..][..(size - 2) / 12 * 12] && reader.truncated() == (cut > 0));
        }
    }

    #[test]
    fn shorts_that_arrive_in_parts_are_put_together_in_either_byte_order() {
        for (datatype, shift) in [("ci16_le", 8), ("ci16_be", 0)] {
            let mut bytes = vec![99; 5];
            bytes.extend((1..=8u16).flat_map(|part| (part << shift).to_le_bytes()));
            assert_eq!(read_all(datatype, &bytes, 0), ((1..=8u8).map(f32::from).collect(), false));
        }
    }
}
