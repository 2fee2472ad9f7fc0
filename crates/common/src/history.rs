//! A sliding buffer over a stream: items are appended at the end, read by their absolute position, and
//! discarded from the start.

pub struct History<T> {
    /// The position of the first item held. Positions before 0 hold the default value.
    first: i64,
    items: Vec<T>,
}

impl<T: Copy + Default> History<T> {
    /// Creates an empty stream whose `history` positions before 0 can be read as default values.
    pub fn new(history: usize) -> Self {
        Self { first: -(history as i64), items: vec![T::default(); history] }
    }

    /// Adds `items` to every position, as if the stream had started that much earlier.
    pub fn age(&mut self, items: i64) {
        self.first += items;
    }

    /// Drops every item. The next item written has this `position`.
    pub fn restart(&mut self, position: i64) {
        self.items.clear();
        self.first = position;
    }

    pub fn end(&self) -> i64 {
        self.first + self.items.len() as i64
    }

    #[inline(always)]
    pub fn extend(&mut self, items: impl IntoIterator<Item = T>) {
        self.items.extend(items);
    }

    pub fn extend_from_slice(&mut self, items: &[T]) {
        self.items.extend_from_slice(items);
    }

    /// Converts the buffer to another item type, at the same positions. `convert` must keep the number of items.
    pub fn convert<U>(&self, convert: impl FnOnce(&[T]) -> Vec<U>) -> History<U> {
        History { first: self.first, items: convert(&self.items) }
    }

    /// Returns the items from position `start` to the end. Panics if `start` has been discarded.
    pub fn from(&self, start: i64) -> &[T] {
        let offset = usize::try_from(start - self.first).expect("forgotten items are not read again");
        self.items.get(offset..).unwrap_or_default()
    }

    /// Returns `count` items from position `start`, or `None` if any of them has been discarded or not yet
    /// written.
    pub fn get(&self, start: i64, count: usize) -> Option<&[T]> {
        self.items.get(usize::try_from(start - self.first).ok()?..)?.get(..count)
    }

    /// Allows the items before `position` to be discarded. That happens lazily, once they outnumber the
    /// remaining items, which have to be moved.
    pub fn forget(&mut self, position: i64) {
        let dead = (position.min(self.end()) - self.first).max(0);
        // Compact a short buffer less often, because it fits in the CPU cache anyway.
        let live = self.items.len() - dead as usize;
        if dead as usize >= live.max((16 * live).min(1 << 15)) {
            self.items.drain(..dead as usize);
            self.first += dead;
        }
    }
}
