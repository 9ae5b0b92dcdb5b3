//! Which thread runs the driver: the client's own, or a caller that submits one quick task at a time and waits for each.
//!
//! Lending it spares each such task two hand-offs between threads. The client's thread stands by meanwhile, and takes
//! the driver back as soon as it is used in any other way, or lies unused.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst},
    task::Poll,
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};
use tokio::{
    runtime::{self, Runtime},
    sync::Notify,
    time::Sleep,
};

/// The driver is lent after this many waits in a row, each for a lone task and each this short.
const QUICK_WAITS: u32 = 8;
const QUICK: Duration = Duration::from_millis(1);
/// How often the client's thread looks whether the driver is still being used.
const STANDBY: Duration = Duration::from_millis(2);

struct Engine {
    /// None once it has ended.
    driver: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
    /// Ends a caller's wait.
    alarm: Pin<Box<Sleep>>,
    runtime: Runtime,
}

pub(crate) struct Helm {
    engine: Mutex<Option<Engine>>,
    quick_waits: AtomicU32,
    wanted: Notify,
    is_lent: AtomicBool,
    was_used: AtomicBool,
    standby: (Mutex<()>, Condvar),
}

impl Engine {
    /// Runs the driver until it ends or the future that `until` makes does, which is polled after each of its turns.
    fn run<'a, F: Future<Output = ()>>(&'a mut self, until: impl FnOnce(Pin<&'a mut Sleep>) -> F) {
        let Self { driver, alarm, runtime } = self;
        runtime.block_on(async {
            let mut until = pin!(until(alarm.as_mut()));
            poll_fn(|context| {
                if driver.as_mut().is_none_or(|driver| driver.as_mut().poll(context).is_ready()) {
                    *driver = None;
                    return Poll::Ready(());
                }
                until.as_mut().poll(context)
            })
            .await
        })
    }
}

impl Helm {
    pub fn new(driver: impl Future<Output = ()> + Send + 'static) -> io::Result<Self> {
        let runtime = runtime::Builder::new_current_thread().enable_io().enable_time().build()?;
        let alarm = {
            let _context = runtime.enter();
            Box::pin(tokio::time::sleep(Duration::ZERO))
        };
        Ok(Self {
            engine: Mutex::new(Some(Engine { driver: Some(Box::pin(driver)), alarm, runtime })),
            quick_waits: AtomicU32::new(0),
            wanted: Notify::new(),
            is_lent: AtomicBool::new(false),
            was_used: AtomicBool::new(false),
            standby: Default::default(),
        })
    }

    /// The whole life of the client's thread.
    pub fn keep(&self) {
        loop {
            let mut held = self.engine.lock();
            held.iter_mut().for_each(|engine| engine.run(|_| self.wanted.notified()));
            if let Some(ended) = held.take_if(|engine| engine.driver.is_none()) {
                return ended.runtime.shutdown_background();
            }
            drop(held);
            let (lock, recalled) = &self.standby;
            let mut lock = lock.lock();
            self.is_lent.store(true, SeqCst);
            while recalled.wait_for(&mut lock, STANDBY).timed_out()
                && self.was_used.swap(false, SeqCst)
                && self.is_lent()
            {}
            self.is_lent.store(false, SeqCst);
            self.quick_waits.store(0, SeqCst);
        }
    }

    #[inline]
    pub fn is_lent(&self) -> bool {
        self.is_lent.load(SeqCst)
    }

    /// Has the client's thread take the driver back, if it is lent.
    #[inline]
    pub fn recall(&self) {
        if self.is_lent() {
            let _lock = self.standby.0.lock();
            self.is_lent.store(false, SeqCst);
            self.standby.1.notify_one();
        }
    }

    /// Notes a wait for which the client's thread had to wake the caller.
    pub fn note_wait(&self, time: Duration, was_for_lone_task: bool) {
        if !was_for_lone_task || time > QUICK {
            self.quick_waits.store(0, SeqCst);
        } else if self.quick_waits.fetch_add(1, SeqCst) == QUICK_WAITS {
            self.wanted.notify_one();
        }
    }

    /// Does nothing if the driver is not lent, and recalls it if this thread cannot have it.
    fn borrow(&self, with: impl FnMut(&mut Engine)) {
        if !self.is_lent() {
            return;
        }
        // One runtime cannot run within another.
        match self.engine.try_lock().filter(|_| runtime::Handle::try_current().is_err()) {
            Some(mut held) => held.iter_mut().for_each(with),
            None => self.recall(),
        }
        self.was_used.store(true, SeqCst);
    }

    /// Calls `post`, and sends what that posted from this thread if it can.
    pub fn send<T>(&self, post: impl FnOnce() -> T) -> T {
        let (mut post, mut posted) = (Some(post), None);
        // Posting from within the runtime takes no system call to wake it.
        self.borrow(|engine| {
            engine.run(|_| {
                posted = post.take().map(|post| post());
                tokio::task::yield_now()
            })
        });
        posted.or_else(|| post.map(|post| post())).expect("it is called either there or here")
    }

    /// Runs the driver on this thread if it can, until the condition holds, and at most until the deadline.
    pub fn drive(&self, deadline: Instant, mut condition: impl FnMut() -> bool) -> bool {
        let mut holds = false;
        self.borrow(|engine| {
            engine.run(|mut alarm| {
                // Stopping early is harmless, and cheaper than moving the alarm for each task.
                if alarm.deadline() > deadline.into() || alarm.deadline() < (Instant::now() + QUICK).into() {
                    alarm.as_mut().reset(deadline.into());
                }
                let (holds, condition) = (&mut holds, &mut condition);
                poll_fn(move |context| {
                    *holds = condition();
                    if *holds { Poll::Ready(()) } else { alarm.as_mut().poll(context) }
                })
            })
        });
        if !holds {
            self.recall();
        }
        holds
    }
}

#[cfg(test)]
mod tests {
    use std::{
        sync::{Arc, mpsc},
        thread::{self, JoinHandle, ThreadId},
    };

    use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

    use super::*;

    const PATIENCE: Duration = Duration::from_secs(60);

    /// A driver that answers each question with the thread that it is on, and ends when there can be no more.
    struct Lender {
        helm: Arc<Helm>,
        questions: UnboundedSender<()>,
        answers: mpsc::Receiver<ThreadId>,
        keeper: JoinHandle<()>,
    }

    impl Lender {
        /// Returns once the driver has run on this thread.
        fn having_lent() -> Self {
            let ((questions, mut asked), (answer, answers)) = (unbounded_channel(), mpsc::channel());
            let driver =
                async move { while asked.recv().await.is_some() && answer.send(thread::current().id()).is_ok() {} };
            let helm = Arc::new(Helm::new(driver).unwrap());
            let shared = helm.clone();
            let lender = Self { helm, questions, answers, keeper: thread::spawn(move || shared.keep()) };
            let end = Instant::now() + PATIENCE;
            while lender.ask() != thread::current().id() {
                lender.helm.note_wait(Duration::ZERO, true);
                assert!(Instant::now() < end, "it was never lent");
            }
            lender
        }

        fn ask(&self) -> ThreadId {
            self.helm.send(|| self.questions.send(())).unwrap();
            self.answers.recv_timeout(PATIENCE).unwrap()
        }
    }

    #[test]
    fn a_driver_that_its_borrower_leaves_goes_on_by_itself() {
        let lender = Lender::having_lent();
        lender.questions.send(()).unwrap();
        assert_eq!(lender.answers.recv_timeout(PATIENCE), Ok(lender.keeper.thread().id()));
    }

    #[test]
    fn a_borrower_stops_at_its_deadline_and_gives_the_driver_back() {
        let lender = Lender::having_lent();
        assert!(!lender.helm.drive(Instant::now() + STANDBY / 2, || false));
        lender.questions.send(()).unwrap();
        assert_eq!(lender.answers.recv_timeout(PATIENCE), Ok(lender.keeper.thread().id()));
    }

    #[test]
    fn a_caller_within_another_runtime_is_served_by_the_clients_thread() {
        let lender = Lender::having_lent();
        let runtime = runtime::Builder::new_current_thread().build().unwrap();
        assert_eq!(runtime.block_on(async { lender.ask() }), lender.keeper.thread().id());
    }

    #[test]
    fn the_clients_thread_ends_with_a_driver_that_ends_while_it_is_lent() {
        let Lender { helm, questions, keeper, .. } = Lender::having_lent();
        helm.send(|| drop(questions));
        keeper.join().unwrap();
        assert!(helm.engine.lock().is_none());
    }
}
