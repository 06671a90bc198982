#include "pool.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>

typedef struct {
    Work *work;
    void *batch;
    uint32_t count, step, next;
    unsigned vacancies, helping;
} Job;

/* One job at a time has the helpers, and a second caller works alone. */
static struct {
    pthread_mutex_t lock;
    pthread_cond_t posted, left;
    Job *job;
    unsigned helpers;
} pool;

/* Also in a forked child, which has none of the helpers. */
static void empty_pool(void)
{
    pthread_mutex_init(&pool.lock, NULL);
    pthread_cond_init(&pool.posted, NULL);
    pthread_cond_init(&pool.left, NULL);
    pool.job = NULL;
    pool.helpers = 0;
}

__attribute__((constructor)) static void create_pool(void)
{
    empty_pool();
    pthread_atfork(NULL, NULL, empty_pool);
}

static void take_steps(Job *job, Scratch *scratch)
{
    uint32_t first;

    while ((first = __atomic_fetch_add(&job->next, job->step, __ATOMIC_RELAXED)) < job->count) {
        uint32_t left = job->count - first;

        job->work(job->batch, scratch, first, first + (left < job->step ? left : job->step));
    }
}

static void *help(void *unused)
{
    Scratch *scratch = scratch_get();

    pthread_mutex_lock(&pool.lock);
    while (scratch) {
        Job *job = pool.job;

        if (!job || !job->vacancies) {
            pthread_cond_wait(&pool.posted, &pool.lock);
            continue;
        }
        job->vacancies--;
        job->helping++;
        pthread_mutex_unlock(&pool.lock);
        take_steps(job, scratch);
        pthread_mutex_lock(&pool.lock);
        job->vacancies = 0;
        job->helping--;
        pthread_cond_signal(&pool.left);
    }
    pthread_mutex_unlock(&pool.lock);
    return unused;
}

/* Signals are for Python's own threads. */
static void hire_locked(unsigned wanted)
{
    sigset_t all, before;
    pthread_t thread;

    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    while (pool.helpers < wanted && !pthread_create(&thread, NULL, help, NULL)) {
        pthread_detach(thread);
        pool.helpers++;
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

static bool post(Job *job, unsigned helpers)
{
    bool is_free;

    pthread_mutex_lock(&pool.lock);
    is_free = !pool.job;
    if (is_free) {
        if (pool.helpers < helpers) {
            hire_locked(helpers);
        }
        job->vacancies = helpers;
        pool.job = job;
        pthread_cond_broadcast(&pool.posted);
    }
    pthread_mutex_unlock(&pool.lock);
    return is_free;
}

static void withdraw(Job *job)
{
    pthread_mutex_lock(&pool.lock);
    job->vacancies = 0;
    while (job->helping) {
        pthread_cond_wait(&pool.left, &pool.lock);
    }
    pool.job = NULL;
    pthread_mutex_unlock(&pool.lock);
}

int pool_run(Work *work, void *batch, uint32_t count, uint32_t step, unsigned threads)
{
    Job job = {.work = work, .batch = batch, .count = count, .step = step};
    Scratch *scratch = scratch_get();
    bool has_help;

    if (!scratch) {
        return ENOMEM;
    }
    threads = threads < MAX_THREADS ? threads : MAX_THREADS;
    threads = threads < count / step ? threads : count / step;
    has_help = threads > 1 && post(&job, threads - 1);
    take_steps(&job, scratch);
    if (has_help) {
        withdraw(&job);
    }
    return 0;
}
