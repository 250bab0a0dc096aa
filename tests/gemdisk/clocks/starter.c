/* Runs its arguments. Built as a static program, it has them traced. */
#include <unistd.h>

int main(int count, char **arguments)
{
    return count < 2 || execvp(arguments[1], arguments + 1);
}
