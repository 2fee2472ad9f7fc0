//! A handle to a user-defined code, detector or modulation scheme.

use std::fmt;

/// A named implementation of one of the physical layer's traits.
///
/// The handle is `Copy`, like the built-in choices beside it, so the implementation stays in memory until the program
/// ends. Each transmitter and each thread of a receiver works on a clone of its own. Frames come out the same for
/// any number of threads as long as the implementation remembers nothing from one frame to the next.
pub struct Custom<T: ?Sized + 'static>(&'static Entry<T>);

struct Entry<T: ?Sized> {
    name: String,
    prototype: Box<T>,
    clone: Box<dyn Fn() -> Box<T> + Send + Sync>,
}

impl<T: ?Sized> Custom<T> {
    pub(crate) fn new(name: &str, clone: impl Fn() -> Box<T> + Send + Sync + 'static) -> Self {
        Self(Box::leak(Box::new(Entry { name: name.into(), prototype: clone(), clone: Box::new(clone) })))
    }

    /// The name in reports.
    pub fn name(self) -> &'static str {
        &self.0.name
    }

    pub(crate) fn prototype(self) -> &'static T {
        &self.0.prototype
    }

    pub(crate) fn instance(self) -> Box<T> {
        (self.0.clone)()
    }
}

impl<T: ?Sized> Clone for Custom<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: ?Sized> Copy for Custom<T> {}

impl<T: ?Sized> PartialEq for Custom<T> {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl<T: ?Sized> Eq for Custom<T> {}

impl<T: ?Sized> fmt::Debug for Custom<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.0.name)
    }
}

/// A cache of the code or detector instances that one transmitter or receiver has created, keyed by their
/// configuration.
pub(crate) struct Instances<K, T>(Vec<(K, T)>);

impl<K, T> Default for Instances<K, T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K: Copy + PartialEq, T> Instances<K, T> {
    pub fn get(&mut self, key: K, make: impl FnOnce(K) -> T) -> &mut T {
        let index = self.0.iter().position(|(known, _)| *known == key).unwrap_or_else(|| {
            self.0.push((key, make(key)));
            self.0.len() - 1
        });
        &mut self.0[index].1
    }
}
