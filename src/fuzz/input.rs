//! Interprets a fuzzer's bytes as a sequence of choices, numbers and byte strings.

/// The ASCII record separator, which separates the files or arguments within one fuzz input.
const SEPARATOR: u8 = 0x1e;

/// The unread bytes of a fuzz input. Reads past its end return zeros.
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Up to `count` bytes.
    pub fn bytes(&mut self, count: usize) -> &'a [u8] {
        self.0.split_off(..count.min(self.0.len())).unwrap()
    }

    /// Reads a length byte, and then that many bytes.
    pub fn counted(&mut self) -> &'a [u8] {
        let count = self.byte();
        self.bytes(count.into())
    }

    pub fn number(&mut self, width: usize) -> u64 {
        self.bytes(width).iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
    }

    pub fn byte(&mut self) -> u8 {
        self.number(1) as u8
    }

    pub fn flag(&mut self) -> bool {
        self.byte() % 2 == 1
    }

    /// Reads a number below `limit`, from one byte, or from two if `limit` is over 256.
    pub fn below(&mut self, limit: usize) -> usize {
        self.number(if limit > 256 { 2 } else { 1 }) as usize % limit
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// The bytes up to the next separator.
    pub fn part(&mut self) -> &'a [u8] {
        let part = self.bytes(self.0.iter().take_while(|&&byte| byte != SEPARATOR).count());
        self.byte();
        part
    }

    pub fn text(&mut self) -> String {
        String::from_utf8_lossy(self.part()).into()
    }
}

/// Builds a seed input from a leading `choice` byte and `parts` joined by [`SEPARATOR`].
pub fn seed(choice: u8, parts: &[impl AsRef<[u8]>]) -> Vec<u8> {
    [vec![choice], Vec::from_iter(parts.iter().map(AsRef::as_ref)).join(&SEPARATOR)].concat()
}
