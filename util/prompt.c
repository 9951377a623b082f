#include "util/prompt.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <termios.h>
#include <unistd.h>

#include "util/text.h"

static struct termios as_found;

static void restore_and_die(int number)
{
	tcsetattr(STDIN_FILENO, TCSANOW, &as_found);
	signal(number, SIG_DFL);
	raise(number);
}

char *prompt_line(const char *question, bool hidden)
{
	struct sigaction restoring = { .sa_handler = restore_and_die }, before;
	struct termios asking;
	char *line = NULL;
	size_t room = 0;
	ssize_t length;

	if (tcgetattr(STDIN_FILENO, &as_found) != 0)
		return NULL;
	asking = as_found;
	if (hidden)
		asking.c_lflag = (asking.c_lflag & ~(tcflag_t)ECHO) | ECHONL;
	sigaction(SIGINT, &restoring, &before);
	tcsetattr(STDIN_FILENO, TCSANOW, &asking);
	text_print(stderr, question);
	fflush(stderr);
	length = getline(&line, &room, stdin);
	tcsetattr(STDIN_FILENO, TCSANOW, &as_found);
	sigaction(SIGINT, &before, NULL);
	if (length < 0) {
		free(line);
		return NULL;
	}
	line[strcspn(line, "\n")] = '\0';
	return line;
}
