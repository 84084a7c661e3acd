//! Pins each job's future where the last one of its type lay, so that a job allocates only its response.

use std::any::Any;
use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use crate::job::Exclusive;

type Place<F> = RefCell<Pin<Box<Option<F>>>>;

/// A worker's places for futures, the newest last. One is empty if nothing else holds it.
#[derive(Default)]
pub(super) struct SparePlaces(Vec<Rc<dyn Any>>);

impl SparePlaces {
    const MOST: usize = 8;

    /// Makes a job's response of its future.
    pub(super) fn respond<F: Future + 'static>(&mut self, future: F) -> Exclusive<F::Output> {
        let place = self.find().unwrap_or_else(|| self.add());
        place.borrow_mut().set(Some(future));
        Exclusive::new(Placed(place))
    }

    fn find<F: 'static>(&self) -> Option<Rc<Place<F>>> {
        let place = self.0.iter().find(|place| place.is::<Place<F>>() && Rc::strong_count(place) == 1)?;
        Rc::clone(place).downcast().ok()
    }

    #[cold]
    fn add<F: 'static>(&mut self) -> Rc<Place<F>> {
        if self.0.len() == Self::MOST {
            self.0.remove(0);
        }
        let place = Rc::new(RefCell::new(Box::pin(None)));
        self.0.push(Rc::<Place<F>>::clone(&place));
        place
    }
}

/// A future in its place. Dropping this drops the future.
struct Placed<F>(Rc<Place<F>>);

impl<F: Future> Future for Placed<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        self.0.borrow_mut().as_mut().as_pin_mut().expect("emptied only when dropped").poll(cx)
    }
}

impl<F> Drop for Placed<F> {
    fn drop(&mut self) {
        self.0.borrow_mut().set(None);
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use super::*;

    #[test]
    fn a_place_is_used_again_once_its_future_is_dropped_and_not_before() {
        let (mut spares, held) = (SparePlaces::default(), Rc::new(()));
        let both = [(); 2].map(|()| spares.respond(ready(Rc::clone(&held))));
        assert_eq!((spares.0.len(), Rc::strong_count(&held)), (2, 3));
        drop(both);
        assert_eq!(Rc::strong_count(&held), 1);
        let _third = spares.respond(ready(held));
        assert_eq!(spares.0.len(), 2);
    }

    #[test]
    fn only_so_many_places_are_kept() {
        let mut spares = SparePlaces::default();
        let _responses = Vec::from_iter((0..20).map(|number| spares.respond(ready(number))));
        assert_eq!(spares.0.len(), SparePlaces::MOST);
    }
}
